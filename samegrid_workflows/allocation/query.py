"""A checked question to a run's trained policy, and its answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.files.labelled import plain
from samegrid.jobs.console import note, warn
from samegrid.model.holdings import Trade, cost_rates, trade
from samegrid.model.position_files import read_holdings
from samegrid.runs.frozen import FrozenRun

_FAMILIAR_SPREADS = 5.0


@dataclass(frozen=True)
class PolicyQuery:
    run: FrozenRun
    fixed: dict[str, float]  # the predictors that the user gave
    holdings: list[float] | None  # None if nothing speaks of holdings
    wealth: float
    in_money: bool  # whether ``wealth`` is a sum of money, and not just 1

    @classmethod
    def of(cls, run: FrozenRun, state: Any, holdings: Any, wealth: float | None) -> Self:
        """Whatever is None is the problem's own."""
        problem, assets = run.problem, run.problem.market.assets
        if holdings is not None:
            given = read_holdings(holdings, assets)
            warn(given.warnings)
            note(given.notes)
            if wealth is not None and given.wealth:
                note([f"The wealth given replaces the table's {given.wealth:,.2f}."])
            holdings = list(given.weights.values())
            wealth = given.wealth if wealth is None else wealth
        elif problem.holdings or problem.costs:
            holdings = list(problem.holdings or [0.0] * len(assets))
        elif wealth is not None:
            warn(["the wealth has no effect without holdings: there are no trades to show."])
        amount = problem.initial_wealth if wealth is None else entries.positive(wealth, "wealth")
        return cls(run, _fixed(run, state), holdings, amount, wealth is not None or amount != 1)

    def step(self, step: int) -> int:
        return entries.whole_number(step, "step", 0, self.run.problem.steps - 1)

    @property
    def predictors(self) -> dict[str, float]:
        """Those that are not fixed are at their starting values."""
        market = self.run.problem.market
        return dict(zip(market.predictors, map(float, market.start), strict=True)) | self.fixed

    def weights(self, step: int, states: Sequence[Sequence[float]]) -> list[list[float]]:
        problem, predictors = self.run.problem, torch.tensor(states, dtype=torch.float64)
        time = predictors.new_full((len(states),), problem.time(step))
        held = [time.new_tensor(self.holdings).repeat(len(states), 1)] if problem.costs else []
        with torch.no_grad():
            chosen = self.run.policy.cpu()(time, time * 0 + self.wealth, predictors, *held)
        return list((chosen + 0.0).tolist())

    def trades(self, weights: list[list[float]]) -> Trade:
        """The trade to each row of ``weights``; it is free in a problem without costs."""
        problem, held = self.run.problem, torch.tensor([self.holdings], dtype=torch.float64)
        rates = cost_rates(problem)
        return trade(held.new_tensor(weights), held.expand(len(weights), -1), rates)


def training_ranges(run: FrozenRun) -> dict[str, tuple[float, float]]:
    """Each predictor's mean and standard deviation in training."""
    moments = zip(run.dual.centre.tolist(), run.dual.spread.tolist(), strict=True)
    return dict(zip(run.problem.market.predictors, moments, strict=True))


def _fixed(run: FrozenRun, state: Any) -> dict[str, float]:
    given, ranges, fixed = {} if state is None else plain(state, "state"), training_ranges(run), {}
    if not isinstance(given, Mapping):
        raise InputError(f"state must map predictors to values; got {entries.describe(given)}.")
    for name, value in given.items():
        if name not in ranges:
            hint = suggestion(name, ranges)
            raise InputError(f"the state names the unknown predictor {name!r}. {hint}")
        fixed[name], (centre, spread) = entries.number(value, f"the state's {name}"), ranges[name]
        if abs(fixed[name] - centre) > _FAMILIAR_SPREADS * spread:
            seen = f"the values seen in training ({centre:.3g} give or take {spread:.2g})"
            warn([f"{name}={fixed[name]:g} is far from {seen}; the policy may be poor there."])
    return fixed
