"""The first weights that no tilted dual rules out, as a linear program.

Proof: docs/costs.md, "Today's weights".
"""

import math

import numpy as np
from scipy.optimize import linprog

from samegrid.model.constraints import Array
from samegrid.model.holdings import cost_rates, todays_holdings
from samegrid.model.problem import Problem
from verify.bounds.ranges import weight_ranges

_SOLVER_ERROR = 1e-6


class TodaysRegion:
    """All π in the linear limits with ``φ prices·(cash, π) ≥ 1 - loss`` for every tilt.

    The unknowns are π and the purchases and sales ``u ≥ ±(π - x/φ)``, with ``1/φ = 1 + c·u``.
    """

    def __init__(self, problem: Problem, prices: Array, losses: Array) -> None:
        self.problem, constraints = problem, problem.constraints
        costs, holdings = np.concatenate(cost_rates(problem)), todays_holdings(problem).numpy()
        usable = np.isfinite(prices).all(1) & (losses > 0) & (losses < 1)
        cash, assets, losses = prices[usable, :1], prices[usable, 1:], losses[usable, None]
        sides = np.vstack([np.eye(len(holdings)), -np.eye(len(holdings))])
        # Dividing a cut by its loss puts the solver's tolerance far below it.
        self.rows = np.block(
            [
                [constraints.linear, np.zeros((len(constraints.linear), len(costs)))],
                [sides, -np.eye(len(costs)) - np.outer(sides @ holdings, costs)],
                [(cash - assets) / losses, (1 - losses) * costs / losses],
            ]
        )
        limits = constraints.limits[: len(constraints.linear)]
        cuts = ((cash - 1 + losses) / losses)[:, 0]
        self.limits = np.concatenate([limits, holdings, -holdings, cuts])

    def reach(self, direction: Array) -> float:
        """At least the largest ``direction·π``."""
        objective = np.append(-direction, np.zeros(2 * len(direction)))
        result = linprog(objective, A_ub=self.rows, b_ub=self.limits, bounds=(0, None))
        slack = _SOLVER_ERROR * np.abs(direction).max()
        return float(slack - result.fun) if result.success else math.inf

    def interval(self, asset: int) -> tuple[float, float]:
        unit = np.eye(len(self.problem.market.assets))[asset]
        low, high = (float(end[asset]) for end in weight_ranges(self.problem.constraints))
        return max(low, 0.0, -self.reach(-unit)), min(high, 1.0, self.reach(unit))
