"""A policy along real-world paths of the declared model, for any kind of problem."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.protocols import AnyPolicy
from samegrid.engine.real_world import real_steps
from samegrid.errors import InputError
from samegrid.kinds.cash_flows.household import Choice
from samegrid.kinds.following import follow
from samegrid.model.constraints import Array
from samegrid.model.holdings import Trade
from samegrid.model.problem import Problem

_MOST_PATHS, _FEWEST_PATHS, _WEIGHTS_IN_ALL = 4096, 256, 2**22
_BANK_STEP = 7
_ENOUGH_SAVERS = 0.05
_INCOME = 3  # its place among a life's policy arguments


@dataclass(frozen=True)
class SimulatedPaths:
    """K dates and N paths, in the problem's money. Death is not simulated."""

    wealth: Array  # (K + 1, N), before each date's income
    income: Array  # (K, N), a year
    spending: Array  # (K, N), a year
    invested: Array  # (K, N)
    # The mean and the 5% and 95% points, over the paths that invest; NaN if few do.
    weights: Array  # (3, K, assets + 1); the last column is the total
    turnover: float  # purchases and sales over wealth, a year; without costs, the weights' moves

    @property
    def count(self) -> int:
        return int(self.wealth.shape[1])


@torch.no_grad()
def simulate(problem: Problem, policy: AnyPolicy, seed: int) -> SimulatedPaths | str:
    """The paths, or why there are none. One seed gives every policy the same markets."""
    each = problem.steps * len(problem.market.assets)
    paths = min(_MOST_PATHS, max(_FEWEST_PATHS, _WEIGHTS_IN_ALL // each))
    flows, weights, traded, before = [], [], 0.0, None
    try:
        for step in follow(problem, policy, Shocks(seed, Bank.STATES, _BANK_STEP, 0, paths)):
            action, wealth = step.action, step.arguments[1]
            own = wealth, 0 * wealth, 0 * wealth, wealth
            if problem.life and isinstance(action, Choice):
                own = wealth, step.arguments[_INCOME], action.spending, action.savings
            flows.append(torch.stack(own))
            weights.append(_weight_statistics(action.weights, own[-1] > 0))
            moved = action.weights - (action.weights if before is None else before)
            traded += float((action.amounts if isinstance(action, Trade) else moved).abs().sum())
            before = action.weights
    except InputError as error:
        return str(error)
    wealth, income, spending, invested = torch.stack(flows, dim=1)
    final = step.log_wealth.exp() * (1.0 if problem.life else problem.initial_wealth)
    wealth = torch.cat([wealth, final[None]])
    if not (wealth.isfinite().all() and spending.isfinite().all()):
        return "its wealth overflows on some paths."
    return SimulatedPaths(
        wealth.numpy(),
        income.numpy(),
        spending.numpy(),
        invested.numpy(),
        np.stack(weights, axis=1),
        traded / paths / problem.horizon,
    )


def _weight_statistics(weights: Tensor, invests: Tensor) -> Array:
    held = torch.cat([weights, weights.sum(1, keepdim=True)], dim=1)[invests].numpy()
    if len(held) < _ENOUGH_SAVERS * len(weights):
        return np.full((3, held.shape[1]), np.nan)
    return np.vstack([held.mean(axis=0), np.quantile(held, [0.05, 0.95], axis=0)])


def predictor_range(problem: Problem, index: int) -> tuple[float, float]:
    """Where a predictor lies on 95% of paths at half the horizon, widened to include today."""
    shocks, start = Shocks(0, Bank.STATES, _BANK_STEP, 0, 1024), problem.market.start[index]
    for state, drawn in real_steps(problem, shocks):
        if 2 * (state.step + 1) >= problem.steps:
            values = state.after(*drawn).predictors[:, index].numpy()
            break
    low, high = np.nanquantile(values, [0.025, 0.975]).tolist()
    return (min(low, start), max(high, start)) if high > low else (start - 1.0, start + 1.0)
