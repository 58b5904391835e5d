"""Losses that a missing price or a worthless asset could hide."""

import numpy as np

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, counted, listing
from samegrid.history.assets import Assets
from samegrid.history.omissions import period_spans


def total_loss(assets: Assets, inside: np.ndarray, trading: bool, remarks: Remarks) -> np.ndarray:
    """Marks the first period in which an asset becomes worthless; only a backtest takes it."""
    lost = np.isneginf(assets.every_move) & inside[:, None]
    for row, asset in np.argwhere(lost)[:1]:
        event = f"{assets.names[asset]} becomes worthless in {assets.calendar.label(row)}"
        doubt = "If its figures are only missing from then on, empty those cells."
        if not trading:
            raise InputError(
                f"{event}. The model's prices never reach 0, and a fit without that loss would "
                "flatter it. Leave it out of --columns, or end the sample earlier with --to. "
                + doubt
            )
        remarks.warn(f"{event}, and nothing later is traded. {doubt}")
    return lost.any(axis=1) & (np.cumsum(lost.any(axis=1)) == 1)


def traded_periods(
    assets: Assets, kept: np.ndarray, asked: np.ndarray, has_figures: np.ndarray, remarks: Remarks
) -> np.ndarray:
    """The unbroken run from the first complete period, so that no loss falls in a gap.

    ``has_figures`` marks those of the periods ``asked`` for that have a rate and predictors.
    """
    calendar, positions = assets.calendar, np.arange(len(kept))
    priced = [
        calendar.last_values(column) if assets.kinds[column.source] == "prices" else returns
        for column, returns in zip(assets.columns, assets.returns.T, strict=True)
    ]
    lost = np.asarray(np.isneginf(assets.every_move).any(axis=1))
    # A total loss counts even in a period that the files cover only in part, and so do the last
    # days of an asset that is delisted.
    counts = lost | ~np.isnan(priced).all(axis=0)
    known = ~np.isnan(priced).T | (counts[:, None] & (assets.every_move != 0))
    closed = has_figures & known.all(axis=1)
    traded = (positions >= kept.argmax()) & (positions <= positions[closed].max(initial=-1))
    if len(filled := np.flatnonzero(traded & ~kept & ~lost)):
        remarks.warn(
            f"figures are missing in {counted(len(filled), calendar.every)} "
            f"({period_spans(calendar, filled)}), which are traded but not fitted. The last price, "
            "predictor or rate stands, the move across a gap is taken at the next price, and a "
            "missing return counts as 0. Nothing is bought or sold while a price is missing."
        )
    later = asked & counts & (positions > positions[traded].max(initial=-1))
    if later.any() and not lost[traded].any():
        remarks.warn(
            f"the backtest stops before {calendar.label(int(later.argmax()))}, where an asset, a "
            "predictor or the rate runs out, though other figures go on. Later losses are not in "
            "it. If an asset was wound up, give its last return; a price of 0 is a total loss."
        )
    return traded


def warn_of_omitted_moves(assets: Assets, omitted: np.ndarray, remarks: Remarks) -> None:
    """Prices tend to go missing when they crash, and a fit without the crash flatters."""
    falls = []
    for name, moves in zip(assets.names, assets.every_move.T, strict=True):
        usual = np.median(np.abs(moves[moves != 0])) if moves.any() else 0
        for row in np.flatnonzero(omitted & (moves < min(-0.1, -4 * usual)) & np.isfinite(moves)):
            month = assets.calendar.label(int(row))
            falls.append(f"{name} falls by {-np.expm1(moves[row]):.0%} up to {month}")
    if falls:
        remarks.warn(
            f"{listing(falls, 4)}, where a figure is missing, so the estimates leave out the loss. "
            "Fill the gap."
        )
