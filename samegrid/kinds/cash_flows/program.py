"""The last layer: ``max π·premium - aversion/2 πᵀΣπ`` within a date's limits."""

import torch
from torch import Tensor

from samegrid.model.constraints import FeasibleSet
from samegrid.model.problem import Problem
from samegrid.qp.mandates import MandateSolver, solver_for
from samegrid.qp.pivoting import PivotSolver, QpSolution


class WeightsProgram:
    """Each path has a risk aversion of its own, and each date its limits."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._solvers: dict[tuple[FeasibleSet, torch.device], PivotSolver | MandateSolver] = {}

    def solve(
        self,
        step: int,
        covariance: Tensor,
        premium: Tensor,
        aversion: Tensor,
        guess: Tensor | None,
        relaxation: Tensor | None = None,
    ) -> QpSolution:
        """``aversion`` is (N,), ``guess`` an active set to start from, and ``relaxation``
        (N, rows) is added to the limits."""
        key = self.problem.constraints_at(step), premium.device
        if key not in self._solvers:
            self._solvers[key] = solver_for(key[0], 1.0, key[1])
        linear = premium / aversion[:, None]
        solution = self._solvers[key].solve(covariance, linear, guess, relaxation)
        return solution._replace(multipliers=solution.multipliers * aversion[:, None])
