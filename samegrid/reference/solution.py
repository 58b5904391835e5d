"""`solve`, and the questions that its solution answers."""

import math
from collections.abc import Callable
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from samegrid.errors import Failure, InputError, suggestion
from samegrid.model.constraints import Array
from samegrid.model.factor_market import FactorMarket
from samegrid.model.problem import Problem
from samegrid.reference.bellman import Bellman, BellmanStep
from samegrid.reference.grid import OutsideGrid, PredictorGrid
from samegrid.reference.policy_error import (
    ExtraWeight,
    Policy,
    PolicyError,
    Tally,
    by_quadrature,
    by_simulation,
)
from samegrid.reference.recursion import backward, covering_box

# On each axis, by the number of predictors.
DEFAULT_NODES = (1601, 1601, 121)
_FEWEST_NODES = 11
_WIDENINGS = 3


def solve(problem: Problem, *, nodes: int | None = None, reach: float = 8.0) -> "Solution":
    """Solve a problem whose market comes from a problem file and has at most two predictors.

    The grid has at least ``nodes`` on each axis. It covers ``reach`` standard deviations of the
    predictors at every date, under the real-world law and under the utility-weighted one.
    """
    if problem.life is not None:
        raise InputError("this takes a lump sum. With cash flows, use solve(problem).refinement().")
    market = problem.market
    # A subclass may change the dynamics, which the recursion would not see.
    if type(market) is not FactorMarket:
        raise InputError(
            "the reference solves only the market of a problem file; "
            f"got the Python market {type(market).__name__}."
        )
    if len(market.predictors) >= len(DEFAULT_NODES):
        raise InputError(
            f"the reference solves markets with at most 2 predictors; got {len(market.predictors)}."
        )
    nodes = DEFAULT_NODES[len(market.predictors)] if nodes is None else nodes
    _check_whole("nodes", nodes, _FEWEST_NODES)
    if not 4 <= reach < math.inf:
        raise InputError(f"reach must be at least 4 standard deviations; got {reach}.")
    bellman = Bellman(problem, market, problem.constraints)
    return Solution(bellman, PredictorGrid.spanning(*covering_box(bellman, reach), nodes), nodes)


class Solution:
    """The optimum at wealth 1. ``predictors`` are (N, d) arrays, in the problem file's units."""

    def __init__(self, bellman: Bellman, grid: PredictorGrid, nodes: int) -> None:
        self.problem = bellman.problem
        self.grid_shape = grid.shape
        self._bellman, self._grid, self._nodes = bellman, grid, nodes
        self._continuations = backward(bellman, grid)
        self._wider: Solution | None = None
        self._log_equivalent = self._optimal_log_equivalent()
        self.certainty_equivalent = math.exp(self._log_equivalent)

    def _optimal_log_equivalent(self) -> float:
        bellman, problem = self._bellman, self.problem
        if problem.risk_aversion > 1:
            log_continuation = (
                bellman.at(0).optimise(self._continuations[0], bellman.start).log_continuation
            )
            return float(log_continuation[0]) / (1 - problem.risk_aversion)

        # Under log utility q* is 1 and holds no value. The optimum is cash plus what cash loses.
        def cash(time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
            return time.new_zeros(len(time), len(bellman.covariance))

        tally = Tally(bellman, self._continuations, cash, None, 0.0)
        mean, interest = bellman.start, 0.0
        for _ in range(problem.steps):
            interest += problem.step_length * float(bellman.rate(mean)[0])
            mean = bellman.drifted(mean)
        return interest + by_quadrature(tally, self._nodes).loss

    def continuation(self, step: int, predictors: ArrayLike) -> Array:
        """q*, the least ``E[X_K^(1-γ)]`` from wealth 1, (N,). It is 1 at the last date."""
        if step == self.problem.steps:
            return np.ones(len(self._states(predictors)))
        return np.exp(self._optimum(step, predictors).log_continuation)

    def weights(self, step: int, predictors: ArrayLike) -> Array:
        """π*, solved at each state, (N, assets)."""
        return self._optimum(step, predictors).weights

    def slack(self, step: int, predictors: ArrayLike) -> Array:
        """Each limit less its left side at π*, (N, rows)."""
        return self._bellman.at(step).program.slack(self.weights(step, predictors))

    def active(self, step: int, predictors: ArrayLike) -> NDArray[np.bool_]:
        """Whether each row holds with equality, (N, rows)."""
        return self._bellman.at(step).program.active(self.weights(step, predictors))

    def multipliers(self, step: int, predictors: ArrayLike) -> Array:
        """Annual premia μ with ``∇ log Q / ((1-γ)h) = Γᵀμ``, (N, rows); the smallest if many."""
        best = self._optimum(step, predictors)
        return self._bellman.at(step).program.multipliers(
            best.parameters, best.pieces, best.weights
        )

    def secant(self, step: int, predictors: ArrayLike, row: int | str, relaxation: float) -> Array:
        """``(V(ε) - V(0)) / (ε h q*)``, an annual premium, (N,).

        ``V(ε)`` is the value when the row's limit is raised by ``relaxation`` for this step only.
        """
        constraints, bellman = self.problem.constraints_at(step), self._bellman.at(step)
        if isinstance(row, str):
            if row not in constraints.names:
                raise InputError(f"no row is named {row!r}. {suggestion(row, constraints.names)}")
            row = constraints.names.index(row)
        _check_whole("row", row, 0, len(constraints.names) - 1)
        if not 0 < relaxation < math.inf:
            raise InputError(f"relaxation must be a positive number; got {relaxation}.")
        looser = Bellman(self.problem, bellman.market, constraints.relaxed(row, relaxation))
        best = self._optimum(step, predictors)
        continuation, states = self._continuations[step], self._states(predictors)
        relaxed = looser.optimise(continuation, states).weights
        shortfall = bellman.shortfall(continuation, states, best, relaxed)
        gain = (-shortfall / (self.problem.step_length * relaxation)).clip(min=0)
        # Relaxing a slack row gains nothing; do not report rounding divided by ε.
        return np.where(bellman.program.active(best.weights)[:, row], gain, 0.0)

    def evaluate(self, policy: Policy, *, extra_weight: ExtraWeight | None = None) -> PolicyError:
        """The error of a policy that ignores wealth, with no simulation.

        ``policy(time, wealth, predictors)`` maps float64 tensors to (N, assets) weights.
        ``extra_weight(step, predictors)``, in NumPy, is added to q* when states are weighed.
        """
        return self._measure(policy, extra_weight, lambda tally: by_quadrature(tally, self._nodes))

    def evaluate_by_simulation(
        self, policy: Policy, paths: int, seed: int, *, extra_weight: ExtraWeight | None = None
    ) -> PolicyError:
        """As `evaluate`, for a policy that may depend on wealth, with a standard error."""
        _check_whole("paths", paths, 2)
        _check_whole("seed", seed, 0)
        return self._measure(policy, extra_weight, lambda tally: by_simulation(tally, paths, seed))

    def _measure(
        self,
        policy: Policy,
        extra_weight: ExtraWeight | None,
        method: Callable[[Tally], PolicyError],
    ) -> PolicyError:
        """A poor policy tilts the weight away from the optimum's; the grid follows it."""
        solution = self
        for widenings in range(_WIDENINGS + 1):
            if widenings:
                solution = solution._widened()
            continuations, optimum = solution._continuations, solution._log_equivalent
            try:
                return method(Tally(self._bellman, continuations, policy, extra_weight, optimum))
            except OutsideGrid:
                continue
        raise Failure(
            "the policy's utility is carried by predictors far beyond the reference's grid; its "
            "loss may be infinite. Solve with a larger reach."
        )

    def _widened(self) -> "Solution":
        if self._wider is None:
            low, high = self._grid.low, self._grid.high
            margin = (high - low) / 4
            grid = PredictorGrid.spanning(
                low - margin, high + margin, max(self._grid.shape) * 3 // 2
            )
            self._wider = Solution(self._bellman, grid, self._nodes)
        return self._wider

    def _optimum(self, step: int, predictors: ArrayLike) -> BellmanStep:
        _check_whole("step", step, 0, self.problem.steps - 1)
        states = self._states(predictors)
        if not self._grid.contains(states):
            raise OutsideGrid(
                "some predictors lie beyond the reference's grid. Solve with a larger reach."
            )
        return self._bellman.at(step).optimise(self._continuations[step], states)

    def _states(self, predictors: ArrayLike) -> Array:
        values, dimension = np.asarray(predictors, dtype=float), len(self.grid_shape)
        if values.ndim != 2 or values.shape[1] != dimension:
            raise InputError(f"predictors must be shaped (N, {dimension}); got {values.shape}.")
        if not np.isfinite(values).all():
            raise InputError("predictors must be finite; got NaN or infinity.")
        return self._bellman.states(values)


def _check_whole(name: str, value: int, least: int, most: float = math.inf) -> None:
    if not isinstance(value, Integral) or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}; got {value!r}.")
