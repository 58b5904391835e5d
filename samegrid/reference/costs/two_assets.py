"""Two assets and no predictor: the policy trades to an edge or a corner of a quadrilateral."""

import math

import numpy as np

from samegrid.model.constraints import Array
from samegrid.model.factor_market import FactorMarket
from samegrid.model.problem import Problem
from samegrid.reference.costs.numerics import (
    HoldingsAxis,
    normal_rule,
    peak,
    surface,
    weighted_sums,
)
from samegrid.reference.costs.program import CostProgram, ExpectedContinuation, drifted

_SHOCK_SPACING = 32.0  # over the number of nodes
_MARGIN = 0.01
_ROUNDING = 1e-11


class TwoAssets(CostProgram):
    """The coordinates are the risky total and the first asset's share of it, which make the
    simplex a square. One shock moves the assets apart; the other, common one leaves the share."""

    def __init__(self, problem: Problem, market: FactorMarket, nodes: int) -> None:
        super().__init__(problem, market)
        low, high = self.extent(np.ones(2))
        self._first_range = self.extent(np.array([1.0, 0.0]))
        total, share = (
            HoldingsAxis.of_weights([low, high], nodes),
            HoldingsAxis.even(0.0, 1.0, nodes),
        )
        self.shape = len(total.nodes), nodes
        split = np.column_stack([share.nodes, 1 - share.nodes])
        self.holdings = (total.nodes[:, None, None] * split).reshape(-1, 2)
        self.predictors = np.zeros((len(self.holdings), 0))
        self._lines = np.linspace(0.0, 1 / (1 - self.sell.max()), 4 * nodes)

        loadings = math.sqrt(problem.step_length) * market.loadings
        apart = loadings[0] - loadings[1]
        apart = apart / np.linalg.norm(apart)
        common = float(loadings[0] @ [apart[1], -apart[0]])
        mean = problem.step_length * market.premium - (loadings**2).sum(axis=1) / 2
        tilt = self.power * np.linalg.norm(loadings, axis=1).max()

        shocks, chances = normal_rule(_SHOCK_SPACING / nodes / 2, tilt)
        moved, growth = drifted(total.nodes[:, None], common * shocks)
        self._common = weighted_sums(
            total.interpolation(moved),
            chances * growth**self.power,
            np.zeros(1, dtype=int),
            len(total.nodes),
        )
        common_log_growth = np.log(growth) @ chances

        count = nodes * 2 // 3
        self._totals = np.linspace(max(low - _MARGIN, 0.0), min(high + _MARGIN, 1.0), count)
        self._shares = np.linspace(0.0, 1.0, count)
        shocks, chances = normal_rule(_SHOCK_SPACING / nodes, tilt)
        returns = mean[:, None] + (loadings @ apart)[:, None] * shocks
        shares, relative = drifted(self._shares[:, None], returns[0] - returns[1])
        moved, growth = drifted(self._totals[:, None, None], returns[1] + np.log(relative))
        self._across = share.interpolation(shares)
        totals = total.interpolation(moved)
        self._down = weighted_sums(
            totals,
            (chances * growth**self.power).reshape(count**2, -1),
            np.tile(len(total.nodes) * np.arange(shares.size).reshape(count, -1), (count, 1)),
            len(total.nodes) * shares.size,
        )
        later = (totals @ common_log_growth).reshape(growth.shape)
        self._log_growth = (np.log(growth) + later) @ chances

    def continuation(self, values: Array) -> ExpectedContinuation:
        def average(table: Array) -> Array:
            moved = self._across @ (self._common @ table).T
            return (self._down @ moved.ravel()).reshape(self._log_growth.shape)

        table = self.mix(average, values.reshape(self.shape), self._log_growth)
        interest = self.market.rate * self.problem.step_length
        spline = surface(self._totals, self._shares, interest + table)

        def continuation(predictors: Array, weights: Array) -> Array:
            total = weights.sum(axis=-1)
            return spline(total, (weights[..., 0] / total.clip(min=1e-300)).clip(0, 1))

        return continuation

    def corners(self, continuation: ExpectedContinuation, predictors: Array) -> Array:
        prices, ones = self.prices, np.ones(len(self.signs))

        def completed(first: Array) -> Array:
            origins = np.column_stack([first, 0 * first])
            return self._best_on_line(continuation, prices, origins, np.array([0.0, 1.0]))

        first = peak(
            lambda first: self._worth(continuation, prices, completed(first)),
            self._first_range[0] * ones,
            self._first_range[1] * ones,
        )
        return np.tile(completed(first), (len(predictors), 1, 1))

    def best(self, continuation: ExpectedContinuation, predictors: Array, holdings: Array) -> Array:
        """The value is concave in the amounts held, so the best of these candidates is optimal:
        a corner if both assets trade, an edge if one does, and the holdings if neither does."""
        corners = self.corners(continuation, predictors[:1])[0]
        values = self.log_kept(corners, holdings[:, None]) + continuation(predictors, corners)
        weights, best = corners[values.argmax(axis=1)], values.max(axis=1)
        edges = [
            self._edge(continuation, holdings, asset, sign) for asset in (0, 1) for sign in (1, -1)
        ]
        for candidate in (*edges, holdings):
            rows = np.flatnonzero(self.excess(candidate) <= _ROUNDING)
            value = self.log_kept(candidate[rows], holdings[rows])
            value += continuation(predictors, candidate[rows])
            rows, value = rows[value >= best[rows]], value[value >= best[rows]]
            weights[rows], best[rows] = candidate[rows], value
        return weights

    def _edge(
        self, continuation: ExpectedContinuation, holdings: Array, asset: int, sign: int
    ) -> Array:
        """The best purchase or sale of one asset alone; NaN where it would go the other way.

        Keeping the other's amount confines π to a line, and the lines have one parameter.
        """
        own, other = np.eye(2)[asset], np.eye(2)[1 - asset]
        price = self.buy[asset] if sign > 0 else -self.sell[asset]

        def line(parameter: Array) -> tuple[Array, Array]:
            origins = parameter[:, None] * other
            return origins, own + price * origins

        targets = self._best_on_line(continuation, price * own, *line(self._lines))[:, asset]
        parameter = holdings @ other / (1 + price * holdings[:, asset])
        origins, directions = line(parameter)
        target = np.interp(parameter, self._lines, targets).clip(*self._span(origins, directions))
        target[sign * (target - holdings[:, asset]) < 0] = np.nan
        return origins + target[:, None] * directions

    def _best_on_line(
        self, continuation: ExpectedContinuation, prices: Array, origins: Array, directions: Array
    ) -> Array:
        along = peak(
            lambda along: self._worth(continuation, prices, origins + along[:, None] * directions),
            *self._span(origins, directions),
        )
        return origins + along[:, None] * directions

    def _span(self, origins: Array, directions: Array) -> tuple[Array, Array]:
        """The part of each line within the limits; a single point of a line that misses them."""
        limits = self.problem.constraints
        rates = directions @ limits.matrix.T
        ends = (limits.limits - origins @ limits.matrix.T) / np.where(rates == 0, 1.0, rates)
        high = np.where(rates > 0, ends, 1.0).min(axis=1).clip(0, 1)
        return np.where(rates < 0, ends, 0.0).max(axis=1).clip(0, high), high

    def _worth(self, continuation: ExpectedContinuation, prices: Array, weights: Array) -> Array:
        return continuation(self.predictors, weights) - np.log1p((prices * weights).sum(axis=-1))
