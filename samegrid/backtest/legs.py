"""The stretches between refits, each with a market estimated from what came before it."""

import math
from dataclasses import dataclass
from typing import Any

from samegrid.backtest.replay import periods_a_step
from samegrid.errors import InputError
from samegrid.files.remarks import Remarks
from samegrid.history.fitting import FAILED_TEST, fit_sample
from samegrid.history.method import FitMethod
from samegrid.history.periods import bound
from samegrid.history.sample import Sample
from samegrid.model.problem_file import check_problem

MAX_REFITS = 500
LONGEST_DEFAULT_REFIT = 5.0  # years
_FIRST_FIT_YEARS = 20
_LONGER = "Give a longer history, or shorten the horizon"


@dataclass(frozen=True)
class Leg:
    periods: range  # the rows that are traded, or at which lives start; earlier ones are fitted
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
    stretches = _stretches(sample, range(first, count), years)
    if len(stretches[0]) > mandate["steps"]:
        remarks.warn(
            f"refits are {years:g} years apart and the horizon is {mandate['horizon']:g}. At each "
            "horizon the trained policy starts over, from a state that it was not trained to "
            "start in."
        )
    remarks.note(f"The first trade is at the prices of {sample.starts[first]:%Y-%m-%d}.")
    if sample.real:
        remarks.note("Returns are in real terms.")
    if sample.per_year < 12:
        remarks.warn(f"wealth is seen only once a {sample.every}, so drawdowns are understated.")
    return [_leg(sample, mandate, periods, method) for periods in stretches]


def plan_legs_of_starts(
    sample: Sample,
    mandate: dict[str, Any],
    start: str | None,
    refit_years: float | None,
    method: FitMethod,
) -> list[Leg]:
    """As ``plan_legs``, over the rows from which a whole life fits into the history."""
    length = mandate["steps"] * periods_a_step(mandate["horizon"] / mandate["steps"], sample)
    end = len(sample.labels) - length + 1
    first = min(_FIRST_FIT_YEARS * sample.per_year, end // 2)
    first = first if start is None else _first_period(sample, start)
    if not 0 < first < end:
        fix = f"--start can be {sample.labels[end - 1]} at the latest" if end > 1 else _LONGER
        raise InputError(
            f"a life of {mandate['horizon']:g} years, and a fit before it, do not fit into the "
            f"history, which is {sample.description}. {fix}."
        )
    if refit_years is None:
        refit_years = max(LONGEST_DEFAULT_REFIT, math.ceil((end - first) / sample.per_year / 4))
    stretches = _stretches(sample, range(first, end), refit_years)
    return [_leg(sample, mandate, periods, method) for periods in stretches]


def _stretches(sample: Sample, rows: range, years: float) -> list[range]:
    if not (math.isfinite(years) and (length := round(min(years, 1e4) * sample.per_year)) >= 1):
        raise InputError(f"--refit-years must be at least one {sample.every}; got {years:g}.")
    if (count := len(rows[::length])) > MAX_REFITS:
        raise InputError(f"{count} refits; the limit is {MAX_REFITS}. Raise --refit-years.")
    return [range(at, min(at + length, rows.stop)) for at in rows[::length]]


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
