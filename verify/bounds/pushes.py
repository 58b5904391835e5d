"""The least unlikely shocks that carry the predictors away: a direction, times a shape in time.

Proof: docs/method.md, "Confidence".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.kinds.registry import kind_of
from samegrid.model.problem import Problem
from samegrid.model.state import State

_PREMIUM_DIRECTIONS = 2


class ShockDirections(NamedTuple):
    """Ways to move the state. Shocks are (z, w), the assets' first."""

    directions: Tensor  # unit vectors of shocks, (coordinates, assets + predictors)
    persistence: Tensor  # the share of a move that is left a date later, (coordinates,)


def predictor_directions(problem: Problem) -> ShockDirections:
    """One for each predictor that moves, and then the mixes that move premia and rate most."""
    today, count = State.today(problem, 1), len(problem.market.predictors)
    now = today.coefficients
    loadings = torch.cat([_first(now.traded), _first(now.orthogonal)], dim=1)
    loadings = torch.nn.functional.pad(loadings, (0, kind_of(problem).own_shocks))
    sizes = loadings.norm(dim=1)
    moving = sizes > 0
    if not moving.any():
        return ShockDirections(loadings[:0], sizes[:0])
    nudges = 0.01 * sizes.where(moving, 1.0)
    nudged = State(problem, 0, today.predictors + nudges.diag()).coefficients
    reversion = ((now.drift - nudged.drift).diagonal() / nudges).nan_to_num(0.0)
    persistence = (1 - problem.step_length * reversion).clamp(0.0, 1.0)[moving]
    directions = loadings[moving] / sizes[moving, None]
    if count > 1:
        moves = nudged.premium - now.premium
        if (nudged.rate != now.rate).any():
            moves = torch.column_stack([moves, nudged.rate - now.rate])
        slopes = (moves / nudges[:, None]).nan_to_num(0.0)
        _, strengths, mixes = torch.linalg.svd(slopes.T @ loadings, full_matrices=False)
        mixes = mixes[strengths > 1e-9 * strengths[0]][:_PREMIUM_DIRECTIONS]
        directions = torch.cat([directions, mixes])
        persistence = torch.cat([persistence, persistence.mean().expand(len(mixes))])
    return ShockDirections(directions, persistence)


def arrival_shapes(persistence: Tensor, arrival: Tensor, dates: int) -> Tensor:
    """Unit vectors, (..., dates), that move a coordinate furthest by the date ``arrival``."""
    lag = arrival[..., None] - 1 - torch.arange(dates)
    shapes = persistence[..., None] ** lag.clamp(min=0) * (lag >= 0)
    unit: Tensor = shapes / shapes.norm(dim=-1, keepdim=True)
    return unit


def _first(matrix: Tensor) -> Tensor:
    return matrix if matrix.ndim == 2 else matrix[0]
