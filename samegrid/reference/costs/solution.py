"""`solve_with_costs`, and the questions that its solution answers."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from samegrid.errors import InputError
from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from samegrid.reference.costs.one_asset import OneAsset
from samegrid.reference.costs.program import CostProgram, ExpectedContinuation
from samegrid.reference.costs.two_assets import TwoAssets

DEFAULT_NODES = 161
_FEWEST_NODES, _MOST_NODES = 21, 641
_MOST_STORED_VALUES = 50_000_000
_TOLERATED_BREACH, _ROUNDING = 1e-5, 1e-9

Rule = Callable[[int, ExpectedContinuation, Array, Array], Array]


@dataclass(frozen=True)
class PolicyValue:
    """What a policy is worth after costs, at wealth 1."""

    certainty_equivalent: float
    loss: float  # V* - J, in utility
    loss_bp_per_year: float


def solve_with_costs(
    problem: Problem, nodes: int | None = None, reach: float = 8.0
) -> "CostSolution":
    """Solve one asset with at most one predictor, or two assets with none."""
    market = problem.market.factor_form()
    if market is None:
        raise InputError(
            "the reference solves only the market of a problem file; "
            f"got the Python market {type(problem.market).__name__}."
        )
    assets, predictors = len(market.assets), len(market.predictors)
    if assets + predictors > 2:
        raise InputError(
            "with costs, the reference solves one asset with at most one predictor, or two assets "
            f"with none; got assets: {assets}, predictors: {predictors}."
        )
    problem.constraints.require_linear("with costs, the reference")
    problem.constraints.require_unchanging("with costs, the reference")
    nodes = DEFAULT_NODES if nodes is None else nodes
    if not isinstance(nodes, Integral) or not _FEWEST_NODES <= nodes <= _MOST_NODES:
        raise InputError(
            f"with costs, nodes must be a whole number from {_FEWEST_NODES} to {_MOST_NODES}; "
            f"got {nodes!r}."
        )
    if not 4 <= reach < math.inf:
        raise InputError(f"reach must be at least 4 standard deviations; got {reach}.")
    program = (
        OneAsset(problem, market, nodes, reach)
        if assets == 1
        else TwoAssets(problem, market, nodes)
    )
    if len(program.holdings) * problem.steps > _MOST_STORED_VALUES:
        raise InputError(
            f"the reference would need {len(program.holdings):,} nodes on each of {problem.steps} "
            f"steps; its limit is {_MOST_STORED_VALUES:,} in all. Use fewer nodes or steps."
        )
    return CostSolution(program)


class CostSolution:
    """The optimum at wealth 1. ``predictors`` are (N, d) arrays, and ``holdings`` (N, assets)."""

    def __init__(self, program: CostProgram) -> None:
        self.problem, self.grid_shape, self._program = program.problem, program.shape, program
        self._continuations: dict[int, ExpectedContinuation] = {}

        def optimal(
            step: int, continuation: ExpectedContinuation, predictors: Array, holdings: Array
        ) -> Array:
            self._continuations[step] = continuation
            return program.best(continuation, predictors, holdings)

        self._log_value = self._backward(optimal)
        self.certainty_equivalent = math.exp(self._log_value)

    def weights(self, step: int, predictors: ArrayLike, holdings: ArrayLike) -> Array:
        """π*, as shares of the wealth left after costs, (N, assets)."""
        states, held = self._predictors(predictors), np.asarray(holdings, dtype=float)
        shape = len(states), len(self.problem.market.assets)
        if held.shape != shape:
            raise InputError(f"holdings must be shaped {shape}; got {held.shape}.")
        if not (np.isfinite(held).all() and (held.sum(axis=1) <= 1 + _ROUNDING).all()):
            raise InputError("holdings must be finite, and add up to no more than 1.")
        return self._program.best(self._continuation(step), states, held)

    def no_trade_region(self, step: int, predictors: ArrayLike) -> Array:
        """Its corners, (N, corners, assets): where a trade in every asset ends.

        One asset has the corners (buy, sell), which are the ends of a band. Two have (buy, buy),
        (buy, sell), (sell, buy) and (sell, sell).
        """
        return self._program.corners(self._continuation(step), self._predictors(predictors))

    def evaluate(self, policy: Callable[..., Any]) -> PolicyValue:
        """The value of a policy that ignores wealth, with no simulation.

        ``policy(time, wealth, predictors, holdings)`` maps float64 tensors to (N, assets) weights.
        It may leave out ``holdings``.
        """
        problem, arguments = self.problem, 4 if _takes_holdings(policy) else 3

        def rule(
            step: int, continuation: ExpectedContinuation, predictors: Array, holdings: Array
        ) -> Array:
            ones = np.ones(len(holdings))
            state = problem.time(step) * ones, problem.initial_wealth * ones, predictors, holdings
            with torch.no_grad():
                answer = policy(*map(torch.tensor, state[:arguments]))
            return self._checked(np.asarray(answer, dtype=float), holdings.shape, step)

        log_value, power = self._backward(rule), self._program.power
        gap = self._log_value - log_value
        loss = (
            -math.exp(power * self._log_value) * math.expm1(-power * gap) / power if power else gap
        )
        return PolicyValue(math.exp(log_value), loss, 1e4 * gap / problem.horizon)

    def _backward(self, rule: Rule) -> float:
        """The log certainty equivalent of following ``rule`` from the start."""
        program, problem = self._program, self.problem
        values = program.final_values()
        predictors, holdings = program.predictors, program.holdings
        for step in reversed(range(problem.steps)):
            continuation = program.continuation(values)
            if not step:
                predictors = np.array([problem.market.start], dtype=float)
                holdings = np.array([problem.holdings or 0 * program.buy], dtype=float)
            weights = rule(step, continuation, predictors, holdings)
            values = program.log_kept(weights, holdings) + continuation(predictors, weights)
        return float(values[0])

    def _checked(self, weights: Array, shape: tuple[int, ...], step: int) -> Array:
        if weights.shape != shape:
            raise InputError(f"the policy must return the shape {shape}; got {weights.shape}.")
        if not (breach := self._program.excess(weights).max()) <= _TOLERATED_BREACH:
            raise InputError(f"the policy breaks a limit by {breach:.3g} at step {step}.")
        return weights

    def _continuation(self, step: int) -> ExpectedContinuation:
        if step not in self._continuations:
            raise InputError(
                f"step must be a whole number from 0 to {self.problem.steps - 1}; got {step!r}."
            )
        return self._continuations[step]

    def _predictors(self, predictors: ArrayLike) -> Array:
        values, nodes = np.asarray(predictors, dtype=float), self._program.predictors
        if values.ndim != 2 or values.shape[1] != nodes.shape[1] or not len(values):
            raise InputError(
                f"predictors must be shaped (N, {nodes.shape[1]}); got {values.shape}."
            )
        if not ((values >= nodes[0]) & (values <= nodes[-1])).all():
            raise InputError(
                "some predictors lie beyond the reference's grid. Solve with a larger reach."
            )
        return values


def _takes_holdings(policy: Callable[..., Any]) -> bool:
    try:
        inspect.signature(getattr(policy, "forward", policy)).bind(*range(4))
    except TypeError:
        return False
    return True
