"""The feasible weights nearest to given ones."""

from functools import lru_cache

import torch
from torch import Tensor

from samegrid.model.constraints import FeasibleSet
from samegrid.model.market import apply
from samegrid.model.problem import Problem
from samegrid.model.rows import loadings_if_needed, under_limits_by_date
from samegrid.qp.mandates import solver_for

_solver = lru_cache(maxsize=4)(solver_for)


def nearest(problem: Problem, time: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
    """Project ``weights`` (N, n) onto the feasible set at these states.

    Under a limit on risk, distance is the volatility of the difference; otherwise it is Euclidean.
    """
    if not problem.constraints.names or not len(weights):
        return weights

    def project(limits: FeasibleSet, states: Tensor | slice) -> Tensor:
        solver = _solver(limits, 1.0, weights.device)
        loadings = loadings_if_needed(problem, time[states], predictors[states])
        if loadings is None:
            identity = torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
            return solver.solve(identity, weights[states]).weights
        covariance = loadings @ loadings.mT
        return solver.solve(covariance, apply(covariance, weights[states])).weights

    return under_limits_by_date(problem, time, project)
