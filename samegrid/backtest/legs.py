"""The stretches between refits, each with a market estimated from what came before it."""

import math
from dataclasses import dataclass
from typing import Any

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks
from samegrid.history.fitting import FAILED_TEST, fit_sample
from samegrid.history.method import FitMethod
from samegrid.history.periods import bound
from samegrid.history.sample import Sample
from samegrid.model.problem_file import check_problem

MAX_REFITS = 500
LONGEST_DEFAULT_REFIT = 5.0  # years


@dataclass(frozen=True)
class Leg:
    periods: range  # the rows of the sample that are traded; all earlier ones are fitted
    label: str
    document: dict[str, Any]  # the problem
    warnings: list[str]


def plan_legs(
    sample: Sample,
    mandate: dict[str, Any],
    start: str,
    refit_years: float | None,
    method: FitMethod,
    remarks: Remarks,
) -> list[Leg]:
    """Every fit is made at once, so that a bad one is found before anything is trained."""
    first, count = _first_period(sample, start), len(sample.labels)
    years = min(mandate["horizon"], LONGEST_DEFAULT_REFIT) if refit_years is None else refit_years
    if not (math.isfinite(years) and (length := round(min(years, 1e4) * sample.per_year)) >= 1):
        raise InputError(f"--refit-years must be at least one {sample.every}; got {years:g}.")
    starts = range(first, count, length)
    if len(starts) > MAX_REFITS:
        raise InputError(f"{len(starts)} refits; the limit is {MAX_REFITS}. Raise --refit-years.")
    if min(length, count - first) > mandate["steps"]:
        remarks.warn(
            f"refits are {years:g} years apart and the horizon is {mandate['horizon']:g}. At each "
            "horizon the trained policy starts over, from a state that it was not trained to "
            "start in."
        )
    remarks.note(f"The first trade is at the prices of {sample.starts[first]:%Y-%m-%d}.")
    if method.blends:
        remarks.warn(
            "every refit uses the same views or benchmark. Unless you held them at the start, the "
            "result has hindsight in it."
        )
    if sample.real:
        remarks.note("Returns are in real terms.")
    if sample.per_year < 12:
        remarks.warn(f"wealth is seen only once a {sample.every}, so drawdowns are understated.")
    return [_leg(sample, mandate, range(at, min(at + length, count)), method) for at in starts]


def _first_period(sample: Sample, start: str) -> int:
    month = bound(start, "--start")
    assert month is not None
    first = int(sample.ends.searchsorted(month.start_time))
    if not 0 < first < len(sample.labels):
        raise InputError(
            f"--start {start} leaves nothing to {'trade' if first else 'fit'}: the usable history "
            f"is {sample.description}."
        )
    return first


def _leg(sample: Sample, mandate: dict[str, Any], periods: range, method: FitMethod) -> Leg:
    label = sample.labels[periods.start]
    try:
        fit = fit_sample(sample.head(periods.start), method)
        estimated = {k: v for k, v in fit.document.items() if k in ("market", "estimation")}
        checked = check_problem(mandate | estimated)
    except InputError as error:
        raise InputError(
            f"the fit to the history before {label} failed: {error} A later --start gives it more."
        ) from None
    # The tests of the model are left to the backtest itself.
    warnings = [text for text in fit.warnings if not text.startswith(FAILED_TEST)]
    return Leg(periods, label, checked.document, warnings + checked.warnings)
