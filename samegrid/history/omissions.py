"""An account of the periods that a sample leaves out, and of what is odd in those it keeps."""

import numpy as np
import pandas as pd

from samegrid.files.remarks import Remarks, counted, listing
from samegrid.history.assets import Assets
from samegrid.history.jumps import warn_of_jumps
from samegrid.history.periods import Calendar


def missing_returns(assets: Assets, inside: np.ndarray) -> dict[str, np.ndarray]:
    known = ~np.isnan(assets.returns)
    begun = np.maximum.accumulate(known)
    lasting = np.maximum.accumulate(known[::-1])[::-1]
    reasons = {"not covered in full by the file": inside & ~known.any(axis=1)}
    for wording, absent in (
        ("before the first return of", ~begun),
        ("after the last return of", ~lasting),
        ("no return for", ~known & begun & lasting),
    ):
        absent = absent & (inside & known.any(axis=1))[:, None]
        worst_first = np.argsort(-absent.sum(axis=0), kind="stable")
        names = [assets.names[index] for index in worst_first if absent[:, index].any()]
        reasons[f"{wording} {listing(names, 5)}"] = absent.any(axis=1)
    return reasons


def account_for(
    calendar: Calendar, offered: np.ndarray, reasons: dict[str, np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """The periods kept, and a sentence for each reason that was the first to remove some."""
    kept, sentences = offered.copy(), []
    for reason, removed in reasons.items():
        indices = np.flatnonzero(kept & removed)
        if len(indices):
            count = counted(len(indices), calendar.every)
            sentences.append(f"Left out {count} ({_spans(calendar, indices)}): {reason}.")
        kept &= ~removed
    return kept, sentences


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
    lost = np.isneginf(assets.every_move).any(axis=1)
    # A total loss counts even in a period that the files cover only in part, and so do the last
    # days of an asset that is delisted.
    counts = lost | ~np.isnan(priced).all(axis=0)
    known = ~np.isnan(priced).T | (counts[:, None] & (assets.every_move != 0))
    closed = has_figures & known.all(axis=1)
    traded = (positions >= kept.argmax()) & (positions <= positions[closed].max(initial=-1))
    if len(filled := np.flatnonzero(traded & ~kept & ~lost)):
        remarks.warn(
            f"figures are missing in {counted(len(filled), calendar.every)} "
            f"({_spans(calendar, filled)}), which are traded but not fitted. The last price, "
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
    for name, moves in zip(assets.names, assets.every_move.T, strict=True):
        usual = np.median(np.abs(moves[moves != 0])) if moves.any() else 0
        for row in np.flatnonzero(omitted & (moves < min(-0.1, -4 * usual)) & np.isfinite(moves)):
            remarks.warn(
                f"{name} falls by {-np.expm1(moves[row]):.0%} up to {assets.calendar.label(row)}, "
                "where a figure is missing, so the estimates leave that loss out. Fill the gap."
            )


def _spans(calendar: Calendar, indices: np.ndarray) -> str:
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return listing([" to ".join(map(calendar.label, sorted({r[0], r[-1]}))) for r in runs], 5)


def note_day_count(calendar: Calendar, kept: np.ndarray, remarks: Remarks) -> None:
    remarks.note(f"A year is taken to have {calendar.per_year} days of trading.")
    days_spanned = np.diff(calendar.periods.asi8)[kept[1:]]
    found = 365.25 / days_spanned.mean()
    if abs(found / calendar.per_year - 1) > 0.06:
        remarks.warn(
            f"the sample has about {found:.0f} days a year, not {calendar.per_year}, so annual "
            "figures are off in proportion. --every week or --every month avoids this."
        )


def warn_of_odd_returns(assets: Assets, kept: np.ndarray, remarks: Remarks) -> None:
    dates, used = assets.calendar.dates, np.flatnonzero(kept)
    start, end = dates[used[0] - 1] + pd.Timedelta(days=1), dates[used[-1]]
    for moves, returns in zip(assets.moves, assets.returns[kept].T, strict=True):
        warn_of_jumps(moves, start, end, remarks)
        if (still := int((returns == 0).sum())) > max(5, len(returns) / 5):
            remarks.warn(
                f"{moves.name} does not move in {still} of {len(returns)} periods. If those cells "
                "only fill gaps, empty them."
            )
