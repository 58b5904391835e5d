"""A checked question to a run's trained policy, and its answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.files.labelled import plain
from samegrid.jobs.console import note, warn
from samegrid.kinds.cash_flows.household import Choice
from samegrid.model.costs import require_solvent
from samegrid.model.holdings import cost_rates, trade
from samegrid.model.position_files import read_holdings
from samegrid.model.regime_file import CHANCE_PREFIX
from samegrid.model.regime_market import RegimeMarket
from samegrid.runs.frozen import FrozenRun
from samegrid_workflows.allocation.household import Means, not_negative, usual_paths
from verify.report.paths import SimulatedPaths

_FAMILIAR_SPREADS = 5.0


class PolicyAnswer(NamedTuple):
    """At N states. ``trades`` and ``kept`` are shares of the wealth before trading."""

    weights: Tensor  # (N, n)
    trades: Tensor  # (N, n); from all cash if no holdings are given
    kept: Tensor  # (N,), what is invested after costs, or after income and spending
    choice: Choice | None  # with cash flows


@dataclass(frozen=True)
class PolicyQuery:
    run: FrozenRun
    fixed: dict[str, float]  # the predictors that the user gave
    holdings: list[float] | None  # None if nothing speaks of holdings
    given_wealth: float | None
    income: float | None
    wage: float | None

    @classmethod
    def of(
        cls,
        run: FrozenRun,
        state: Any,
        holdings: Any,
        wealth: float | None,
        income: float | None = None,
        wage: float | None = None,
    ) -> Self:
        """Whatever is None is the problem's own."""
        problem, assets = run.problem, run.problem.market.assets
        if problem.life is None and (income is not None or wage is not None):
            raise InputError("an income or a wage needs a problem with cash flows. Leave it out.")
        if holdings is not None:
            given = read_holdings(holdings, assets)
            warn(given.warnings)
            note(given.notes)
            if wealth is not None and given.wealth:
                note([f"The wealth given replaces the table's {given.wealth:,.2f}."])
            holdings = list(given.weights.values())
            if problem.costs:
                require_solvent(problem.costs, holdings)
            wealth = given.wealth if wealth is None else wealth
        elif problem.holdings or problem.costs:
            holdings = list(problem.holdings or [0.0] * len(assets))
        elif wealth is not None and problem.life is None:
            warn(["the wealth has no effect without holdings: there are no trades to show."])
        if wealth is not None:
            wealth = (not_negative if problem.life else entries.positive)(wealth, "wealth")
        return cls(run, _fixed(run, state), holdings, wealth, income, wage)

    @property
    def wealth(self) -> float:
        """Of a lump sum."""
        return self.run.problem.initial_wealth if self.given_wealth is None else self.given_wealth

    @property
    def in_money(self) -> bool:
        """Whether the wealth is a sum of money, and not just 1."""
        return self.given_wealth is not None or self.wealth != 1 or bool(self.run.problem.life)

    @cached_property
    def paths(self) -> SimulatedPaths:
        return usual_paths(self.run)

    def means(self, step: int, wealth: float | None = None) -> Means | None:
        """None for a lump sum. ``wealth`` replaces the one given."""
        if (problem := self.run.problem).life is None:
            return None
        wealth = self.given_wealth if wealth is None else wealth
        return Means.at(problem, self.paths, step, wealth, self.income, self.wage)

    def step(self, step: int | None, age: float | None = None) -> int:
        """An age gives the last date at or before it."""
        timeline = self.run.problem.timeline
        if age is None:
            return entries.whole_number(0 if step is None else step, "step", 0, timeline.steps - 1)
        if step is not None:
            raise InputError("the date is given both as a step and as an age. Keep one.")
        if timeline.age is None:
            raise InputError("this problem has no age. Give the date as a step, or add age to it.")
        end = timeline.age + timeline.horizon
        if not timeline.age <= (age := entries.number(age, "age")) < end:
            raise InputError(f"age must be from {timeline.age:g} to under {end:g}; got {age:g}.")
        return timeline.first_step_after(age) - 1

    @property
    def predictors(self) -> dict[str, float]:
        """Those that are not fixed are at their starting values."""
        market = self.run.problem.market
        state = dict(zip(market.predictors, map(float, market.start), strict=True)) | self.fixed
        if not chances_fit(self.run, list(state.values())):
            chances = (f"{name}={p:g}" for name, p in state.items() if is_chance(self.run, name))
            raise InputError(f"the chances {', '.join(chances)} add up to more than 1.")
        return state

    @torch.no_grad()
    def answer(
        self, step: int, states: Sequence[Sequence[float]], means: Means | None
    ) -> PolicyAnswer:
        problem, predictors = self.run.problem, torch.tensor(states, dtype=torch.float64)
        policy, ones = self.run.policy.cpu(), predictors.new_ones(len(states))
        time = problem.time(step) * ones
        held = ones[:, None] * ones.new_tensor(self.holdings or [0.0] * len(problem.market.assets))
        if means is None:
            weights = policy(time, self.wealth * ones, predictors, *[held] * bool(problem.costs))
            made = trade(weights, held, cost_rates(problem))
            return PolicyAnswer(weights + 0.0, made.amounts + 0.0, made.kept, None)
        if self.holdings and not means.wealth:
            raise InputError("trades are shares of the wealth, which must then be above 0.")
        wealth, income, h = means.wealth * ones, means.income * ones, problem.step_length
        spending, weights = policy(time, wealth, predictors, income, means.wage * ones)
        choice = Choice.of(wealth + h * income, spending, weights + 0.0, h)
        kept = choice.savings / wealth
        return PolicyAnswer(choice.weights, kept[:, None] * weights - held, kept, choice)


def training_ranges(run: FrozenRun) -> dict[str, tuple[float, float]]:
    """Each predictor's mean and standard deviation in training."""
    moments = zip(run.dual.centre.tolist(), run.dual.spread.tolist(), strict=True)
    return dict(zip(run.problem.market.predictors, moments, strict=True))


def chances_fit(run: FrozenRun, state: Sequence[float]) -> bool:
    """Whether the regimes' chances in it leave the first regime 0 or more."""
    named = zip(run.problem.market.predictors, state, strict=True)
    return sum(value for name, value in named if is_chance(run, name)) <= 1 + 1e-9


def is_chance(run: FrozenRun, predictor: str) -> bool:
    return isinstance(run.problem.market, RegimeMarket) and predictor.startswith(CHANCE_PREFIX)


def _fixed(run: FrozenRun, state: Any) -> dict[str, float]:
    given, ranges, fixed = {} if state is None else plain(state, "state"), training_ranges(run), {}
    if not isinstance(given, Mapping):
        raise InputError(f"state must map predictors to values; got {entries.describe(given)}.")
    for name, value in given.items():
        if name not in ranges:
            hint = suggestion(name, ranges)
            raise InputError(f"the state names the unknown predictor {name!r}. {hint}")
        fixed[name], (centre, spread) = entries.number(value, f"the state's {name}"), ranges[name]
        if is_chance(run, name) and not 0 <= fixed[name] <= 1:
            raise InputError(f"{name} is a chance, from 0 to 1; got {fixed[name]:g}.")
        if abs(fixed[name] - centre) > _FAMILIAR_SPREADS * spread:
            seen = f"the values seen in training ({centre:.3g} give or take {spread:.2g})"
            warn([f"{name}={fixed[name]:g} is far from {seen}; the policy may be poor there."])
    return fixed
