"""Joining a predictor to the assets when dates at the start of a period are ambiguous.

A predictor that reacts to prices moves with the return that has just ended, and cannot move with
the next one. Where that settles nothing, the reading that cannot look ahead is taken.
"""

from statistics import NormalDist

import numpy as np

from samegrid.files.remarks import Remarks
from samegrid.history.assets import Assets
from samegrid.history.predictors import Predictor
from samegrid.history.request import FitRequest
from samegrid.history.timing import is_dated_at_start

_SIGNIFICANCE = 0.01
# No real predictor's news is correlated this closely with the next return.
_IMPLAUSIBLE_LEAD = 0.35
_MEANINGS = {"exact": "that day's figures", "start": "the close or average of the period they open"}


def aligned_values(
    predictor: Predictor, assets: Assets, request: FitRequest, remarks: Remarks
) -> np.ndarray:
    """The predictor as it was known at each period's last price."""
    # The first of each pair is the cautious one: prices as early as may be, predictors as late.
    of_assets = _readings(assets.dated_at_start, request.asset_dates, "exact", "start")
    at_start = any(map(is_dated_at_start, predictor.columns))
    of_predictor = _readings(at_start, request.predictor_dates, "start", "exact")
    if request.predictor_dates and not at_start:
        remarks.warn(
            f"--predictor-dates has no effect on {predictor.name}, whose rows are not dated at a "
            "period's start."
        )
    options = {
        (ours, theirs): predictor.values(assets.price_dates[ours], assets.calendar, theirs)
        for theirs in of_predictor
        for ours in of_assets
    }
    evidence = {pair: _correlations(values, assets.returns) for pair, values in options.items()}
    chosen = cautious = next(iter(options))
    if any(not np.array_equal(v, options[cautious], equal_nan=True) for v in options.values()):
        clean = [pair for pair, (_, lead, chance) in evidence.items() if lead <= chance]
        shown = [
            pair
            for pair, (own, lead, chance) in evidence.items()
            if own > chance and (pair == cautious or lead <= min(chance, own / 2))
        ]
        one_file = all(column.source in assets.kinds for column in predictor.columns)
        by_row = [pair for pair in clean if pair[0] == pair[1] and one_file and at_start]
        by_row = by_row if assets.dated_at_start else []
        chosen = max(shown, key=lambda pair: evidence[pair][0], default=[*by_row, cautious][0])
        parts = [f"the assets' rows as {_MEANINGS[chosen[0]]}"] * assets.dated_at_start
        parts += [f"those of {predictor.name} as {_MEANINGS[chosen[1]]}"] * at_start
        flags = ["--asset-dates"] * (len(of_assets) > 1)
        flags += ["--predictor-dates"] * (len(of_predictor) > 1)
        reading = " and ".join(parts)
        remedy = f"To say otherwise, give {' and '.join(flags)}: exact or start."
        if shown:
            remarks.note(
                f"Rows are dated at the start of a period. The fit reads {reading}, since "
                f"{predictor.name} then moves with the return before it (correlation "
                f"{evidence[chosen][0]:.2f}) and not with the next. {remedy}"
            )
        elif by_row:
            remarks.note(f"{predictor.name} is taken to be known at its row's price. {remedy}")
        else:
            remarks.warn(
                f"the dates do not show when {predictor.name} was known. So that it cannot look "
                f"ahead, the fit reads {reading}. It may be a period old. {remedy}"
            )
    remedy = "Date each value at the day on which it was known."
    warn_if_ahead(predictor, options[chosen], assets, remedy, remarks)
    return options[chosen]


def warn_if_ahead(
    predictor: Predictor, values: np.ndarray, assets: Assets, remedy: str, remarks: Remarks
) -> None:
    _, lead, chance = _correlations(values, assets.returns)
    if lead > max(_IMPLAUSIBLE_LEAD, 1.3 * chance):
        remarks.warn(
            f"changes in {predictor.name} have a correlation of {lead:.2f} with the next return, "
            f"so it probably looks ahead. {remedy}"
        )


def _readings(ambiguous: bool, given: str | None, cautious: str, other: str) -> list[str]:
    return [given] if given else [cautious, other] if ambiguous else [cautious]


def _correlations(values: np.ndarray, returns: np.ndarray) -> tuple[float, float, float]:
    """The largest correlation of the predictor's shocks with an asset's return in the same period,
    that with one in the next, and the size that chance seldom exceeds."""
    rows = np.column_stack([values[:-2], values[1:-1], returns[1:-1], returns[2:]])
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) < 8:
        return 0.0, 0.0, 1.0
    with np.errstate(all="ignore"):
        rows = rows - rows.mean(axis=0)
        before, after, moves = rows[:, 0], rows[:, 1], rows[:, 2:]
        shocks = after - before * (before @ after) / (before @ before)
        found = shocks @ moves / (np.linalg.norm(shocks) * np.linalg.norm(moves, axis=0))
    own, lead = np.abs(np.nan_to_num(found)).reshape(2, -1).max(axis=1)
    quantile = NormalDist().inv_cdf(1 - _SIGNIFICANCE / (2 * returns.shape[1]))
    return own, lead, np.tanh(quantile / np.sqrt(len(rows) - 4))
