"""One strategy's money, carried through the periods of a history."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from samegrid.errors import Failure
from samegrid.history.sample import Sample
from samegrid.model.holdings import HeldPortfolio, Trade, cost_rates, trade
from samegrid.model.problem import Problem
from samegrid.model.state import State

_RUIN = math.log(1e-9)  # what a period leaves below this share of wealth is rounding

Strategy = Callable[[State, HeldPortfolio], Tensor]
"""The weights for one period, (1, assets). Steps and wealth are counted from the first trade."""


@dataclass
class Account:
    """One entry a period in each list. ``turnover`` and ``costs`` are shares of wealth."""

    holdings: np.ndarray
    weights: list[np.ndarray] = field(default_factory=list)
    returns: list[float] = field(default_factory=list)
    turnover: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    log_wealth: float = 0.0

    @torch.no_grad()
    def follow(self, strategy: Strategy, problem: Problem, sample: Sample, periods: range) -> None:
        rates = cost_rates(problem)
        for period in periods:
            state = State(problem, len(self.returns), _one_path(sample.lagged[period]))
            held = self._portfolio()
            # A sale at an old price would escape a fall that a predictor has already shown.
            weights = held.holdings if sample.stale[period] else strategy(state, held)
            if not weights.isfinite().all():
                raise Failure(f"a policy's weights are not finite in {sample.labels[period]}.")
            made = trade(weights, held.holdings, rates)
            self.weights.append(weights[0].numpy() + 0.0)
            self.turnover.append(float(made.amounts.abs().sum()))
            self.costs.append(1 - float(made.kept))
            self._hold(made, sample.excess_returns[period], sample.rates[period])

    def liquidate(self, problem: Problem) -> None:
        """Sell everything at the end of the last period."""
        cost = -math.expm1(float(self._portfolio().final_log_wealth(problem)) - self.log_wealth)
        self.returns[-1] = (1 + self.returns[-1]) * (1 - cost) - 1
        self.turnover[-1] += float(np.abs(self.holdings).sum())
        self.costs[-1] += cost

    def _portfolio(self) -> HeldPortfolio:
        return HeldPortfolio(_one_path(self.log_wealth), _one_path(self.holdings))

    def _hold(self, made: Trade, log_excess: np.ndarray, log_rate: float) -> None:
        cash = 1 - made.weights.sum(1)
        after = self._portfolio().carried(
            made.kept, made.weights, cash, _one_path(log_excess), _one_path(log_rate)
        )
        growth = float(after.log_wealth) - self.log_wealth
        if growth > _RUIN:
            self.returns.append(math.expm1(growth))
            self.log_wealth, self.holdings = float(after.log_wealth), after.holdings[0].numpy()
        else:  # NaN for a debt. The record goes on from cash, as if with new money.
            self.returns.append(-1.0)
            self.log_wealth, self.holdings = 0.0, np.zeros_like(self.holdings)


def _one_path(values: np.ndarray | float) -> Tensor:
    return torch.tensor(np.array([values], dtype=float))
