"""One asset and at most one predictor: the policy trades to the nearer edge of a band."""

import math

import numpy as np

from samegrid.errors import InputError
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

_WIDEST_SPACING = 0.6  # of the predictor's nodes, in innovations
_MOST_PREDICTOR_NODES = 4001
_SHOCK_SPACING = 16.0  # over the number of nodes
_MARGIN = 0.01


class OneAsset(CostProgram):
    """A step is split in two: the premium's drift, which is sure, and then the shocks.

    The second part does not depend on the predictor, so it is two sparse products.
    """

    def __init__(self, problem: Problem, market: FactorMarket, nodes: int, reach: float) -> None:
        super().__init__(problem, market)
        self.low, self.high = self.extent(np.ones(1))
        root = math.sqrt(problem.step_length)
        self._volatility = root * float(market.loadings[0, 0])
        self._traded = root * float(market.traded.sum())
        self._orthogonal = root * float(market.orthogonal.sum())
        signal = self._predictor_axis(nodes, reach)
        held = HoldingsAxis.of_weights([self.low, self.high], nodes)
        self._signal, self.shape = signal.nodes, (len(signal.nodes), len(held.nodes))
        column = signal.nodes[:, None][:, : len(market.predictors)]
        self.predictors = column.repeat(len(held.nodes), axis=0)
        self.holdings = np.tile(held.nodes, len(signal.nodes))[:, None]

        ends = drifted(np.array([[self.low], [self.high]]), self._mean_return(column))[0]
        first, last = max(ends.min() - _MARGIN, 0.0), min(ends.max() + _MARGIN, 1.0)
        # Closer together near 0 and 1, where a step moves the weight least and so smooths least.
        angles = np.linspace(math.asin(first**0.5), math.asin(last**0.5), nodes)
        self._exposures = np.sin(angles) ** 2
        shocks, chances = normal_rule(_SHOCK_SPACING / nodes, self.power * self._volatility)
        moved, growth = drifted(self._exposures, self._volatility * shocks[:, None])
        self._log_growth = chances @ np.log(growth)
        self._across = held.interpolation(moved).multiply(growth.reshape(-1, 1) ** self.power)
        self._across = self._across.tocsr()
        self._chances = chances
        if market.predictors:
            self._prepare_predictor(signal, shocks)

    def _prepare_predictor(self, signal: HoldingsAxis, shocks: Array) -> None:
        count, market = len(signal.nodes), self.market
        own, chances = normal_rule(0.25, 1.0)
        self._smoothing = weighted_sums(
            signal.interpolation(signal.nodes[:, None] + self._orthogonal * own),
            np.tile(chances, (count, 1)),
            np.zeros(1, dtype=int),
            count,
        )
        pull = self.problem.step_length * market.mean_reversion * (market.mean - signal.nodes)
        self._down = weighted_sums(
            signal.interpolation((signal.nodes + pull)[:, None] + self._traded * shocks),
            np.tile(self._chances, (count, 1)),
            count * np.arange(len(shocks)),
            count * len(shocks),
        )

    def continuation(self, values: Array) -> ExpectedContinuation:
        table = self.mix(self._average, values.reshape(self.shape), self._log_growth)
        # A spline needs four rows; without a predictor they are all alike.
        rows = self._signal if self.market.predictors else np.arange(4.0)
        spline = surface(
            rows, self._exposures, np.broadcast_to(table, (len(rows), len(self._exposures)))
        )
        market, h = self.market, self.problem.step_length

        def continuation(predictors: Array, weights: Array) -> Array:
            exposure, growth = drifted(weights[..., 0], self._mean_return(predictors))
            interest = h * (market.rate + (predictors - market.mean) @ market.rate_slopes)
            return interest + np.log(growth) + spline(predictors.sum(axis=-1), exposure)

        return continuation

    def _average(self, table: Array) -> Array:
        shocks, exposures = len(self._chances), len(self._exposures)
        if not self.market.predictors:
            return self._chances @ (self._across @ table[0]).reshape(shocks, exposures)
        moved = (self._across @ (self._smoothing @ table).T).reshape(shocks, exposures, -1)
        return self._down @ moved.transpose(0, 2, 1).reshape(-1, exposures)

    def corners(self, continuation: ExpectedContinuation, predictors: Array) -> Array:
        distinct, index = np.unique(predictors.sum(axis=1), return_inverse=True)
        states = distinct[:, None, None][..., : predictors.shape[1]]
        prices, ones = self.prices[:, 0], np.ones((len(distinct), 2))
        edges = peak(
            lambda weight: continuation(states, weight[..., None]) - np.log1p(prices * weight),
            self.low * ones,
            self.high * ones,
        )
        return edges[index, :, None]

    def best(self, continuation: ExpectedContinuation, predictors: Array, holdings: Array) -> Array:
        edges = self.corners(continuation, predictors)
        return holdings.clip(edges[:, 0], edges[:, 1])

    def _mean_return(self, predictors: Array) -> Array:
        """Of the log excess return over a step."""
        market = self.market
        signals = predictors - market.mean
        if market.saturation.any():
            signals = np.tanh(signals / market.saturation)
        premium = market.premium[0] + signals @ market.slopes[:, 0]
        return self.problem.step_length * premium - self._volatility**2 / 2

    def _predictor_axis(self, nodes: int, reach: float) -> HoldingsAxis:
        """It holds ``reach`` deviations at every date, and the most that utility can tilt them."""
        market, length = self.market, self.problem.step_length
        if not market.predictors:
            return HoldingsAxis(np.zeros(1), (0, 0))
        kept = 1 - length * float(market.mean_reversion[0])
        innovation = math.hypot(self._traded, self._orthogonal)
        slope = abs(float(market.slopes[0, 0])) / (float(market.saturation[0]) or 1.0)
        decay = kept ** np.arange(self.problem.steps)
        value_slope = length * slope * np.abs(decay).sum()
        covariance = self._volatility * abs(self._traded) + value_slope * innovation**2
        tilt = abs(self.power) * self.high * covariance * np.abs(decay).cumsum()
        spread = tilt + reach * innovation * np.sqrt((decay**2).cumsum())
        start = market.start[0]
        centre = market.mean[0] + (start - market.mean[0]) * kept * decay
        low, high = min(start, *(centre - spread)), max(start, *(centre + spread))
        needed = (high - low) / (_WIDEST_SPACING * innovation)
        if not needed < _MOST_PREDICTOR_NODES:
            raise InputError(
                f"the reference would need {needed:.3g} nodes for the predictor; its limit is "
                f"{_MOST_PREDICTOR_NODES:,}. Use fewer steps, and check that the predictor reverts."
            )
        return HoldingsAxis.even(low, high, max(nodes, math.ceil(needed) + 1), degree=5)
