"""What the two dynamic programs share. Values are logs of certainty equivalents, at wealth 1.

    v(y, x) = max_π  log φ(π, x) + w(y, π)         before trading
    w(y, π) = the log certainty equivalent of G exp v'(y', x')     after it: the continuation

G is the portfolio's growth over a step, and x' its weights once they have drifted.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.optimize import linprog

from samegrid.errors import Failure, InputError
from samegrid.model.constraints import Array
from samegrid.model.factor_market import FactorMarket
from samegrid.model.problem import Problem

ExpectedContinuation = Callable[[Array, Array], Array]
"""w, at predictors (..., d) and weights (..., assets)."""

# Nearer to log utility than this, the power form loses more digits than it gains.
_NEARLY_LOGARITHMIC = 1e-6
_ROUNDING = 1e-9
# In the log of utility. A polynomial through a larger jump overshoots, even to below zero.
_LARGEST_JUMP = 1.0


class CostProgram(ABC):
    """``predictors`` (N, d) and ``holdings`` (N, assets) list the nodes at which v is kept."""

    predictors: Array
    holdings: Array
    shape: tuple[int, int]

    def __init__(self, problem: Problem, market: FactorMarket) -> None:
        assert problem.costs is not None
        self.problem, self.market = problem, market
        self.buy, self.sell = np.array(problem.costs.buying), np.array(problem.costs.selling)
        self.liquidate = problem.costs.liquidate
        self.signs = np.array(list(itertools.product((1.0, -1.0), repeat=len(self.buy))))
        self.prices = np.where(self.signs > 0, self.buy, -self.sell)  # of each pattern of trades
        power = 1 - problem.risk_aversion
        self.power = power if abs(power) > _NEARLY_LOGARITHMIC else 0.0
        lowest = min(self.extent(unit)[0] for unit in np.eye(len(self.buy)))
        if lowest < -_ROUNDING or self.extent(np.ones(len(self.buy)))[1] > 1 + _ROUNDING:
            raise InputError("with costs, the limits must rule out shorting and borrowing.")

    @abstractmethod
    def continuation(self, values: Array) -> ExpectedContinuation:
        """w, from the next date's v at the nodes."""

    @abstractmethod
    def corners(self, continuation: ExpectedContinuation, predictors: Array) -> Array:
        """Where trading in each pattern of ``signs`` ends, (N, patterns, assets)."""

    @abstractmethod
    def best(self, continuation: ExpectedContinuation, predictors: Array, holdings: Array) -> Array:
        """π*, (N, assets)."""

    def final_values(self) -> Array:
        return np.log1p(-self.liquidate * self.holdings @ self.sell)

    def log_kept(self, weights: Array, holdings: Array) -> Array:
        """log φ. Each guess at the trades' signs understates the cost, except the right one."""
        prices = self.prices.T
        return np.log(((1 + holdings @ prices) / (1 + weights @ prices)).min(axis=-1))

    def mix(self, average: Callable[[Array], Array], values: Array, log_growth: Array) -> Array:
        """The log certainty equivalent, less the rate.

        ``average`` takes the mean of a table times ``G^(1-γ)``. Log utility adds ``log_growth``,
        the mean of log G, instead.
        """
        if not self.power:
            return log_growth + average(values)
        level = values.mean()
        logs = self.power * (values - level)
        jump = max(np.abs(np.diff(logs, 2, axis)).max(initial=0.0) for axis in (0, 1))
        if not (jump <= _LARGEST_JUMP and ((mean := average(np.exp(logs))) > 0).all()):
            raise Failure(
                "the reference cannot value this policy: its utility changes too abruptly between "
                "neighbouring nodes. More nodes help with a steep policy, but not with one that "
                "jumps to a ruinous weight."
            )
        return level + np.log(mean) / self.power

    def extent(self, direction: Array) -> tuple[float, float]:
        """The least and the greatest ``direction·π`` within the limits."""
        limits, ends = self.problem.constraints, []
        for sign in (1, -1):
            found = linprog(sign * direction, limits.matrix, limits.limits, bounds=(None, None))
            ends.append(sign * (found.fun if found.success else -np.inf) + 0.0)
        return ends[0], ends[1]

    def excess(self, weights: Array) -> Array:
        """The largest breach of a limit, in units of weight."""
        limits = self.problem.constraints
        return ((weights @ limits.matrix.T - limits.limits) / limits.row_scales).max(axis=-1)


def drifted(weights: Array, log_excess: Array) -> tuple[Array, Array]:
    """A risky share after an excess log return, and the growth of the whole over cash's."""
    growth = 1 + weights * np.expm1(log_excess)
    return weights * np.exp(log_excess) / growth, growth
