"""One strategy's money, carried through the periods of a history."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from samegrid.errors import Failure
from samegrid.history.sample import Sample
from samegrid.model.holdings import cost_rates, trade
from samegrid.model.problem import Problem

Strategy = Callable[[int, tuple[Tensor, Tensor, Tensor, Tensor]], Tensor]
"""From the count of periods traded so far, and (time, wealth, predictors, holdings), to weights."""


@dataclass
class Account:
    """One entry a period in each list. ``turnover`` and ``costs`` are shares of wealth."""

    holdings: np.ndarray
    weights: list[np.ndarray] = field(default_factory=list)
    returns: list[float] = field(default_factory=list)
    turnover: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)

    def follow(self, strategy: Strategy, problem: Problem, sample: Sample, periods: range) -> None:
        """The policy's clock and wealth start with ``periods``, and again at each horizon."""
        rates = cost_rates(problem) if problem.costs else torch.zeros(len(self.holdings)).double()
        wealth = problem.initial_wealth
        for elapsed, period in enumerate(periods):
            step = elapsed % problem.steps
            wealth = wealth if step and wealth > 0 else problem.initial_wealth
            time, money, predictors, holdings = (
                torch.tensor(np.array([part], dtype=float))
                for part in (problem.time(step), wealth, sample.lagged[period], self.holdings)
            )
            with torch.no_grad():
                weights = strategy(len(self.returns), (time, money, predictors, holdings))
            if not weights.isfinite().all():
                raise Failure(f"a policy's weights are not finite in {sample.labels[period]}.")
            made = trade(weights, holdings, rates)
            self.turnover.append(float(made.amounts.abs().sum()))
            self.costs.append(1 - float(made.kept))
            self._hold(weights[0].numpy(), sample.excess_returns[period], sample.rates[period])
            wealth *= 1 + self.returns[-1]

    def liquidate(self, rates: np.ndarray) -> None:
        """Sell everything at the end of the last period."""
        cost = float(np.abs(self.holdings) @ rates)
        self.returns[-1] = (1 + self.returns[-1]) * (1 - cost) - 1
        self.turnover[-1] += float(np.abs(self.holdings).sum())
        self.costs[-1] += cost

    def _hold(self, weights: np.ndarray, log_excess: np.ndarray, log_rate: float) -> None:
        grown = weights * np.exp(log_excess)
        # Leverage can lose everything. The record then goes on from cash, as if with new money.
        total = max(1 - weights.sum() + grown.sum(), 0.0)
        self.weights.append(weights + 0.0)
        self.returns.append(float((1 - self.costs[-1]) * np.exp(log_rate) * total - 1))
        self.holdings = grown / total if total else 0 * grown
