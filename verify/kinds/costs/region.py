"""The first weights that no tilted dual rules out, as a linear program.

Proof: docs/costs.md, "Today's weights".
"""

import math
from collections.abc import Collection

import numpy as np
from scipy.optimize import linprog

from samegrid.model.constraints import Array
from samegrid.model.holdings import cost_rates, todays_holdings
from samegrid.model.problem import Problem
from samegrid.model.state import State
from verify.bounds.ranges import weight_ranges

_SOLVER_ERROR, _SMALLEST_UNIT = 1e-6, 1e-7
_MOST_TANGENTS, _NEAR_ENOUGH = 20, 1e-3  # for one direction; as a share of a limit on risk


class TodaysRegion:
    """The weights π within today's limits, until ``cut`` and ``bind`` narrow them.

    The unknowns are π and the purchases and sales ``u ≥ ±(π - x/φ)``, with ``1/φ = 1 + c·u``.
    """

    def __init__(self, problem: Problem) -> None:
        self.constraints = limits = problem.constraints_at(0)
        self.costs, holdings = np.concatenate(cost_rates(problem)), todays_holdings(problem).numpy()
        self.assets = n = len(holdings)
        self.loadings = State.today(problem, 1).coefficients.loadings.reshape(n, n).numpy()
        sides = np.vstack([np.eye(n), -np.eye(n)])
        self.rows = np.hstack([sides, -np.eye(2 * n) - np.outer(sides @ holdings, self.costs)])
        self.limits = sides @ holdings
        self._limit(limits.linear, limits.limits[: len(limits.linear)])
        for norm in limits.norms:
            if not norm.on_risk:  # no weight is negative, so gross exposure is their total
                self._limit(np.ones((1, n)), [norm.limit])

    def cut(self, prices: Array, losses: Array) -> None:
        """Keep the π with ``φ prices·(cash, π) ≥ 1 - loss`` for every tilt. The first is none.

        A tilt that overprices what the companion holds has a negative loss.
        """
        usable = np.isfinite(prices).all(1) & (np.abs(losses) < 1)
        # In units of the residual, the solver's tolerance lies far below what a cut allows.
        unit = np.clip(losses[0], _SMALLEST_UNIT, 1)
        cash, assets, losses = prices[usable, :1], prices[usable, 1:], losses[usable, None]
        rows = np.hstack([cash - assets, (1 - losses) * self.costs]) / unit
        self._limit(rows, (cash - 1 + losses)[:, 0] / unit)

    def bind(self, rows: Collection[int]) -> None:
        """Keep the π that meet these rows with equality. A norm's boundary is not convex."""
        linear = [row for row in rows if row < len(self.constraints.linear)]
        self._limit(-self.constraints.linear[linear], -self.constraints.limits[linear])

    def reach(self, direction: Array) -> float:
        """At least the largest ``direction·π``.

        A solution that breaks a limit on risk is cut off by a tangent, which every feasible π
        meets. So the answer is valid however few rounds are made.
        """
        objective = np.append(-direction, np.zeros(2 * self.assets))
        for _ in range(_MOST_TANGENTS):
            result = linprog(objective, A_ub=self.rows, b_ub=self.limits, bounds=(0, None))
            if not result.success:
                return math.inf
            if not self._add_tangents(result.x[: self.assets]):
                break
        return float(_SOLVER_ERROR * np.abs(direction).max() - result.fun)

    def interval(self, asset: int) -> tuple[float, float]:
        unit, limits = np.eye(self.assets)[asset], self.constraints
        low, high = (float(end[asset]) for end in weight_ranges(limits))
        return max(low, 0.0, -self.reach(-unit)), min(high, 1.0, self.reach(unit))

    def largest_norms(self, intervals: Array) -> list[float]:
        """At least each norm limit's largest value, given every asset's interval (n, 2)."""
        middle, half = intervals.mean(1), (intervals[:, 1] - intervals[:, 0]) / 2
        spread = half @ np.linalg.norm(self.loadings, axis=1)
        return [
            np.linalg.norm((middle - norm.centre) @ self.loadings) + spread
            if norm.on_risk
            else self.reach(np.ones(self.assets))
            for norm in self.constraints.norms
        ]

    def _add_tangents(self, weights: Array) -> bool:
        before = len(self.limits)
        for norm in self.constraints.norms:
            exposure = (weights - norm.centre) @ self.loadings
            if norm.on_risk and (risk := np.linalg.norm(exposure)) > norm.limit * (
                1 + _NEAR_ENOUGH
            ):
                normal = self.loadings @ exposure / (risk * norm.limit)
                self._limit(normal[None], [1 + normal @ norm.centre])
        return len(self.limits) > before

    def _limit(self, rows: Array, limits: Array | list[float]) -> None:
        """Add rows in π alone, or in all the unknowns."""
        rows = np.pad(rows, [(0, 0), (0, self.rows.shape[1] - rows.shape[1])])
        self.rows, self.limits = np.vstack([self.rows, rows]), np.append(self.limits, limits)
