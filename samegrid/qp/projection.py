"""The feasible weights nearest to given ones."""

from functools import lru_cache

import torch
from torch import Tensor

from samegrid.model.problem import Problem
from samegrid.qp.pivoting import PivotSolver

_solver = lru_cache(maxsize=4)(PivotSolver)


def nearest(problem: Problem, time: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
    """Project ``weights`` (N, n) onto the feasible set at these states."""
    if not problem.constraints.names:
        return weights
    identity = torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
    return _solver(problem.constraints, weights.device).solve(identity, weights).weights
