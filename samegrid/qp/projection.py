"""The feasible weights nearest to given ones."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.files import arguments
from samegrid.model.constraints import FeasibleSet
from samegrid.model.market import apply
from samegrid.model.problem import Problem
from samegrid.model.rows import loadings_if_needed, under_limits_by_date
from samegrid.qp.mandates import solver_for

_solver = lru_cache(maxsize=4)(solver_for)


def project(problem: Problem, time: Any, predictors: Any, weights: Any) -> Tensor:
    """The last layer that ``certify(..., project=True)`` adds to a policy, for you to deploy.

    It gives the nearest weights within the limits: by Euclidean distance, or under a limit on risk
    by the volatility of the difference. The result is a float64 tensor, with no gradient.

    Args:
        problem: Whose limits apply.
        time, predictors: The states, (N,) in years and (N, predictors).
        weights: The policy's own at those states, (N, assets).

    >>> import samegrid
    >>> problem = samegrid.load_problem("two_asset")
    >>> project(problem, [0.0], problem.start(1), [[0.7, 0.5]]).round(decimals=6).tolist()
    [[0.6, 0.4]]
    """
    arguments.of_type(problem, Problem, "problem", "Load one with samegrid.load_problem.")
    widths = len(problem.market.predictors), len(problem.market.assets)
    rule = (
        f"time, predictors and weights must be finite numbers shaped (N,), (N, {widths[0]}) and "
        f"(N, {widths[1]})."
    )
    try:
        given = [torch.as_tensor(part, dtype=torch.float64) for part in (time, predictors, weights)]
    except (TypeError, ValueError):
        raise InputError(rule) from None
    count = given[0].numel()
    shapes = [(count,), *((count, width) for width in widths)]
    if [part.shape for part in given] != shapes or not all(p.isfinite().all() for p in given):
        raise InputError(rule)
    if not ((given[0] >= 0) & (given[0] <= problem.horizon)).all():
        raise InputError(f"time must be from 0 to the horizon, {problem.horizon:g} years.")
    return nearest(problem, *(part.detach().to(given[2].device) for part in given))


def nearest(problem: Problem, time: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
    """Project ``weights`` (N, n) onto the feasible set at these states.

    Under a limit on risk, distance is the volatility of the difference; otherwise it is Euclidean.
    """
    if not problem.constraints.names or not len(weights):
        return weights

    def solve(limits: FeasibleSet, states: Tensor | slice) -> Tensor:
        solver = _solver(limits, 1.0, weights.device)
        loadings = loadings_if_needed(problem, time[states], predictors[states])
        if loadings is None:
            identity = torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
            return solver.solve(identity, weights[states]).weights
        covariance = loadings @ loadings.mT
        return solver.solve(covariance, apply(covariance, weights[states])).weights

    return under_limits_by_date(problem, time, solve)
