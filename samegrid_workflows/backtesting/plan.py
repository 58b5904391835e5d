"""A backtest's history and fits, all checked before anything is trained."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from samegrid.backtest.legs import Leg, plan_legs, plan_legs_of_starts
from samegrid.backtest.mandate import in_problem_order, mandate_for, starting_holdings
from samegrid.backtest.replay import decision_rows
from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, counted, listing
from samegrid.history.filtering import with_chances
from samegrid.history.request import FitRequest
from samegrid.history.sample import Sample, read_sample
from samegrid.kinds.cash_flows.transition import life_of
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

    def starts_in(self, leg: Leg) -> list[int]:
        """The rows at which a life starts under this fit, and has prices at its dates and end."""
        rows = decision_rows(self.problems[0], self.sample, leg.periods)
        stale = np.append(self.sample.stale, False)[np.vstack([rows, rows[0] + self.life_length])]
        return np.array(leg.periods)[~stale.any(axis=0)].tolist()

    @property
    def life_length(self) -> int:
        """In the history's periods."""
        return round(self.problems[0].horizon * self.sample.per_year)

    @cached_property
    def starts(self) -> list[int]:
        return [start for leg in self.legs for start in self.starts_in(leg)]

    def sample_for(self, leg: Leg) -> Sample:
        """With the chances of this fit's regimes, if it has any, among the predictors."""
        return with_chances(self.sample, leg.document["market"], leg.periods.start)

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
    request: FitRequest, given: ProblemArgument, start: str | None, refit_years: float | None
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
    sample = in_problem_order(
        read_sample(request, remarks, trading=True), document["market"]["assets"]
    )
    mandate = mandate_for(document, sample, remarks)
    if is_life := "cash_flows" in mandate or "spending" in mandate:
        legs = plan_legs_of_starts(sample, mandate, start, refit_years, request.method)
    elif start is None:
        raise InputError("a lump sum's backtest needs --start, the first period to trade.")
    else:
        legs = plan_legs(sample, mandate, start, refit_years, request.method, remarks)
    if request.method.blends:
        remarks.warn(
            "every refit uses the same views or benchmark. Unless you held them at the start, the "
            "result has hindsight in it."
        )
    if request.method.sign:
        remarks.note("If the slopes' signs were chosen with these years in view, they flatter.")
    warned = [leg for leg in legs if leg.warnings]
    for leg in warned[:_MOST_FIT_WARNINGS]:
        remarks.warn(f"in the fit before {leg.label}, {' '.join(leg.warnings)}")
    if later := [leg.label for leg in warned[_MOST_FIT_WARNINGS:]]:
        remarks.warn(f"backtest.json has more warnings, for the fits before {listing(later)}.")
    holdings = starting_holdings(document, sample.assets, remarks)
    plan = BacktestPlan(given.title, document, request, sample, legs, holdings, remarks)
    return _without_unpriced_starts(_remarked_on_lives(plan)) if is_life else plan


def _remarked_on_lives(plan: BacktestPlan) -> BacktestPlan:
    life = life_of(plan.problems[0])
    if not plan.request.inflation:
        plan.remarks.warn(
            "money is the history's. Unless its returns and rate are already real, spending and "
            "income lose to inflation unseen, and every figure flatters. Give --inflation."
        )
    if life.has_wage_risk:
        plan.remarks.warn("the history has no wage, so pay stays at its mean: no life loses a job.")
    return plan


def _without_unpriced_starts(plan: BacktestPlan) -> BacktestPlan:
    legs = [leg for leg in plan.legs if plan.starts_in(leg)]
    if not legs:
        raise InputError("every life would trade on a date with a missing price. Fill the gaps.")
    starts = np.array(plan.starts)
    for row in np.flatnonzero(plan.sample.stale):
        crossed = (starts < row) & (row < starts + plan.life_length)
        if row > plan.traded.start and not crossed.any():
            raise InputError(
                f"a price is missing as {plan.sample.labels[row]} starts, and every life that "
                "passes that date would trade on it. Leaving them out would hide the move across "
                "the gap. Fill it, or keep it out with --start or --to."
            )
    if dropped := sum(len(leg.periods) for leg in plan.legs) - len(plan.starts):
        plan.remarks.warn(
            f"{counted(dropped, 'start')} would trade or end on a date with a missing price, and "
            "are left out. The others take the whole move across the gap."
        )
    return replace(plan, legs=legs)
