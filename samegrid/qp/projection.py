"""The feasible weights nearest to given ones."""

from functools import lru_cache

import torch
from torch import Tensor

from samegrid.model.market import apply
from samegrid.model.problem import Problem
from samegrid.model.rows import loadings_if_needed
from samegrid.qp.mandates import solver_for

_solver = lru_cache(maxsize=4)(solver_for)


def nearest(problem: Problem, time: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
    """Project ``weights`` (N, n) onto the feasible set at these states.

    Under a limit on risk, distance is the volatility of the difference; otherwise it is Euclidean.
    """
    if not problem.constraints.names or not len(weights):
        return weights
    solver = _solver(problem.constraints, 1.0, weights.device)
    loadings = loadings_if_needed(problem, time, predictors)
    if loadings is None:
        identity = torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
        return solver.solve(identity, weights).weights
    covariance = loadings @ loadings.mT
    return solver.solve(covariance, apply(covariance, weights)).weights
