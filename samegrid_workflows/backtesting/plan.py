"""A backtest's history and fits, all checked before anything is trained."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from samegrid.backtest.legs import Leg, plan_legs
from samegrid.backtest.mandate import in_problem_order, mandate_for, starting_holdings
from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, listing
from samegrid.history.request import FitRequest
from samegrid.history.sample import Sample, read_sample
from samegrid.model.costs import FREE_FIRST_TRADE
from samegrid.model.problem import Problem
from samegrid.model.problem_file import MAX_STEPS
from samegrid_workflows.setup.problem_argument import ProblemArgument

STRATEGIES = ("trained", "myopic", "equal", "fixed_mix")
_MOST_FIT_WARNINGS = 5


@dataclass(frozen=True)
class BacktestPlan:
    title: str
    given: dict[str, Any]  # the user's problem
    request: FitRequest
    sample: Sample
    legs: list[Leg]
    holdings: np.ndarray  # before the first trade
    remarks: Remarks

    @property
    def traded(self) -> slice:
        """The rows of the sample from the start on."""
        return slice(self.legs[0].periods.start, None)

    @property
    def trade_dates(self) -> pd.DatetimeIndex:
        """The date of the prices at which each traded period starts."""
        return self.sample.starts[self.traded]

    @property
    def predictors(self) -> list[str]:
        return [predictor.name for predictor in self.sample.predictors]

    @cached_property
    def problems(self) -> list[Problem]:
        """One for each leg."""
        return [Problem.from_document(leg.document) for leg in self.legs]

    @cached_property
    def whole(self) -> Problem:
        """The first leg's problem, over all the traded periods."""
        count = len(self.trade_dates)
        horizon = count / self.sample.per_year
        return replace(self.problems[0], horizon=horizon, steps=min(count, MAX_STEPS))


def plan_backtest(
    request: FitRequest, given: ProblemArgument, start: str, refit_years: float | None
) -> BacktestPlan:
    # Here holdings drift even without costs.
    document = given.document
    remarks = Remarks(warnings=[text for text in given.warnings if text != FREE_FIRST_TRADE])
    if "python" in document["market"]:
        raise InputError(
            "a backtest fits its market to the history, so it cannot use one written in Python. "
            "Give --problem a problem file."
        )
    if request.expected or request.heading or request.repair_correlation:
        raise InputError("--expected, --heading and --repair-correlation are not for a history.")
    if request.regimes or request.resample:
        raise InputError("a backtest refits a Gaussian market; leave out --regimes and --resample.")
    sample = in_problem_order(
        read_sample(request, remarks, trading=True), document["market"]["assets"]
    )
    mandate = mandate_for(document, sample, remarks)
    legs = plan_legs(sample, mandate, start, refit_years, request.method, remarks)
    warned = [leg for leg in legs if leg.warnings]
    for leg in warned[:_MOST_FIT_WARNINGS]:
        remarks.warn(f"in the fit before {leg.label}, {' '.join(leg.warnings)}")
    if later := [leg.label for leg in warned[_MOST_FIT_WARNINGS:]]:
        remarks.warn(f"backtest.json has more warnings, for the fits before {listing(later)}.")
    holdings = starting_holdings(document, sample.assets, remarks)
    return BacktestPlan(given.title, document, request, sample, legs, holdings, remarks)
