"""From the command's arguments to the history and the fits, before anything is trained."""

from dataclasses import dataclass

from samegrid.backtest.legs import Leg, plan_legs
from samegrid.backtest.mandate import in_problem_order, mandate_for
from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, listing, printable
from samegrid.history.request import FitRequest
from samegrid.history.sample import Sample, read_sample
from samegrid.jobs.console import warn
from samegrid_workflows.setup.problem_argument import ProblemArgument

_MOST_FIT_WARNINGS = 5


@dataclass(frozen=True)
class Plan:
    title: str
    sample: Sample
    legs: list[Leg]
    shrink: bool
    remarks: Remarks

    @property
    def traded(self) -> slice:
        return slice(self.legs[0].periods.start, None)


def plan_backtest(
    request: FitRequest, given: ProblemArgument, start: str, refit_years: float | None
) -> Plan:
    if "python" in given.document["market"]:
        raise InputError(
            "a backtest fits its market to the history, so it cannot use one written in Python. "
            "Give --problem a problem file."
        )
    remarks = Remarks()
    sample = in_problem_order(
        read_sample(request, remarks, trading=True), given.document["market"]["assets"]
    )
    mandate = mandate_for(given.document, sample, remarks)
    legs = plan_legs(sample, mandate, start, refit_years, request.shrink, remarks)
    warned = [leg for leg in legs if leg.warnings]
    for leg in warned[:_MOST_FIT_WARNINGS]:
        remarks.warn(f"in the fit before {leg.label}, {' '.join(leg.warnings)}")
    if later := [leg.label for leg in warned[_MOST_FIT_WARNINGS:]]:
        remarks.warn(f"backtest.json has more warnings, for the fits before {listing(later)}.")
    warn(map(printable, remarks.warnings))
    return Plan(given.title, sample, legs, request.shrink, remarks)
