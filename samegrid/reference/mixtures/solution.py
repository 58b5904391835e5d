"""A lump sum's optimum by a dynamic program in the belief, and the exact value of a policy.

With a table the belief never moves, and each date's program is the static one. A *value* is the log
of the certainty equivalent over cash, at wealth 1.
"""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from samegrid.errors import Failure, InputError
from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from samegrid.reference.costs.solution import PolicyValue
from samegrid.reference.mixtures.outcomes import StepOutcomes

_NODES, _FEWEST_NODES, _MOST_NODES = (201, 41), 11, 2001  # the default is by the number of assets
_BISECTIONS = 40

Value = Callable[[Array], Array]


class MixtureSolution:
    """``certainty_equivalent`` is that of the optimum, at wealth 1."""

    def __init__(self, problem: Problem, nodes: int | None = None) -> None:
        if nodes is not None and not (
            isinstance(nodes, Integral) and _FEWEST_NODES <= nodes <= _MOST_NODES
        ):
            raise InputError(
                f"with regimes, nodes must be a whole number from {_FEWEST_NODES} to "
                f"{_MOST_NODES:,}; got {nodes!r}."
            )
        problem.constraints.require_linear("the reference for regimes or scenarios")
        self.problem, self._outcomes = problem, StepOutcomes.of(problem)
        self._power = 1 - float(problem.risk_aversion)
        low, high = sorted(self._outcomes.next_belief[[0, -1]])
        nodes = nodes or _NODES[len(problem.market.assets) > 1]
        # Closer together at the ends, where the value bends most.
        shares = (1 - np.cos(np.linspace(0, math.pi, nodes if high - low > 1e-9 else 1))) / 2
        self._beliefs = low + (high - low) * shares
        self._later, self.certainty_equivalent = self._backwards(self._best)

    def weights(self, step: int, predictors: ArrayLike) -> Array:
        """π*, (N, n). ``predictors`` is (N, 1) with two regimes, and otherwise (N, 0)."""
        beliefs = np.asarray(predictors, dtype=float).sum(1)
        return self._best(step, beliefs, self._later[step])

    def evaluate(self, policy: Callable[..., Any]) -> PolicyValue:
        """Of a policy that ignores wealth, with no simulation."""
        problem = self.problem

        @torch.no_grad()
        def asked(step: int, beliefs: Array, later: Value) -> Array:
            predictors = torch.tensor(beliefs)[:, None][:, : len(problem.market.predictors)]
            ones = torch.ones(len(beliefs), dtype=torch.float64)
            held = policy(problem.time(step) * ones, problem.initial_wealth * ones, predictors)
            return np.asarray(held, dtype=float)

        equivalent, best = self._backwards(asked)[1], self.certainty_equivalent
        utilities = problem.utility.value(
            torch.tensor([best, equivalent], dtype=torch.float64).log()
        )
        loss_bp = 1e4 * math.log(best / equivalent) / problem.horizon
        return PolicyValue(equivalent, float(utilities[0] - utilities[1]), loss_bp)

    def _backwards(self, choose: Callable[[int, Array, Value], Array]) -> tuple[list[Value], float]:
        """The value after each step, and today's certainty equivalent."""
        problem = self.problem
        later: list[Value] = [np.zeros_like]
        for step in reversed(range(problem.steps)):
            beliefs = self._beliefs if step else np.array([self._outcomes.start])
            chances, after = self._outcomes.given(beliefs)
            weights = choose(step, beliefs, later[0])
            logs = np.log1p(weights @ self._outcomes.excess.T) + later[0](after)
            if self._power:
                values = logsumexp(self._power * logs, axis=1, b=chances) / self._power
            else:
                values = (chances * logs).sum(1)
            later.insert(0, _through(beliefs, values))
        rate = problem.document()["market"]["rate"]
        return later[1:], math.exp(values[0] + rate * problem.horizon)

    def _best(self, step: int, beliefs: Array, later: Value) -> Array:
        chances, after = self._outcomes.given(beliefs)
        with np.errstate(divide="ignore"):
            valued = softmax(np.log(chances) + self._power * later(after), axis=1)
        limits, excess = self.problem.constraints_at(step), self._outcomes.excess
        if excess.shape[1] > 1:
            return np.array([self._static(own, limits.linear, limits.limits) for own in valued])
        rows = limits.linear[:, 0]
        ends = limits.limits / rows
        low, high = (
            np.full((len(beliefs), 1), end) for end in (max(ends[rows < 0]), min(ends[rows > 0]))
        )
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            rising = (valued * (1 + middle * excess.T) ** (self._power - 1)) @ excess > 0
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        return np.array((low + high) / 2)

    def _static(self, chances: Array, rows: Array, limits: Array) -> Array:
        """The weights with the highest mean utility of one step's return, under these chances."""
        excess, power = self._outcomes.excess, self._power
        scale = float(chances @ np.square(excess).mean(1))

        def shortfall(weights: Array) -> tuple[float, Array]:
            logs = np.log1p((excess @ weights).clip(min=-1 + 1e-12))
            value = logsumexp(power * logs, b=chances) / power if power else chances @ logs
            slope = (chances * np.exp(power * (logs - value) - logs)) @ excess
            return -value / scale, -slope / scale

        solved = minimize(
            shortfall,
            np.zeros(excess.shape[1]),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * excess.shape[1],
            constraints={
                "type": "ineq",
                "fun": lambda w: limits - rows @ w,
                "jac": lambda w: -rows,
            },
            options={"ftol": 1e-13, "maxiter": 500},
        )
        if not solved.success:
            raise Failure(f"the reference's static program failed: {solved.message}.")
        return np.array(solved.x)


def _through(beliefs: Array, values: Array) -> Value:
    if len(beliefs) == 1:
        return lambda at: np.full_like(at, values[0])
    spline: Value = CubicSpline(beliefs, values)
    return spline
