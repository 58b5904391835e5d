"""Paths sent to predictors that a sample seldom reaches, to size what the sample has not seen.

Where the optimum is cash on nearly every path, a summand is constant on all of a sample, and the
sample alone says nothing of the rest. Proof: docs/method.md, "Confidence".
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeVar

import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.errors import Failure
from samegrid.model.problem import Problem
from verify.bounds.moments import Moments
from verify.bounds.pushes import arrival_shapes, predictor_directions

_DISTANCES = (3.5, 4.5, 5.5, 6.5, 7.5)  # in standard deviations
_ARRIVALS = (0.5, 1.0)  # as shares of the dates left
_STREAM = 2

Result = TypeVar("Result")


@dataclass(frozen=True)
class FarPaths(Shocks):
    """Ordinary paths, except that each lies at a set distance along one push."""

    directions: Tensor = field(kw_only=True)  # (paths, width)
    shapes: Tensor = field(kw_only=True)  # (paths, dates)
    distances: Tensor = field(kw_only=True)  # (paths,)

    def stream(self, dates: int, width: int) -> tuple[Tensor, Iterator[Tensor]]:
        def pushes() -> Iterator[Tensor]:
            return (shape[:, None] * self.directions for shape in self.shapes.T)

        uniforms, normals = super().stream(dates, width)
        drawn = sum((push * noise).sum(1) for push, noise in zip(pushes(), normals, strict=True))
        missing = (self.distances - drawn)[:, None]
        _, normals = super().stream(dates, width)
        return uniforms, (
            noise + missing * push for push, noise in zip(pushes(), normals, strict=True)
        )

    def extend(self, sample: Moments, values: Tensor) -> Moments:
        """Add the mean excess over the sample's extremes, given the summand on these paths.

        A path stands for all that lie up to one standard deviation nearer, or any way further.
        """
        chances = 0.5 * torch.erfc((self.distances - 1) / math.sqrt(2))
        excesses = torch.stack([sample.smallest - values, values - sample.largest])
        below, above = (excesses.nan_to_num(math.inf, math.inf).clamp(min=0) @ chances).tolist()
        return replace(sample, far_below=below, far_above=above)


def far_paths(
    problem: Problem, first_step: int, seed: int, device: torch.device
) -> FarPaths | None:
    """None if no predictor can move before the last decision."""
    levers, dates = predictor_directions(problem), problem.steps - first_step
    if dates < 2 or not len(levers.directions):
        return None
    arrivals = sorted({math.ceil(share * (dates - 1)) for share in _ARRIVALS})
    axes = range(len(levers.directions)), (-1, 1), arrivals, _DISTANCES
    lever, sign, arrival, distance = torch.cartesian_prod(
        *(torch.tensor(axis, dtype=torch.float64) for axis in axes)
    ).T
    return FarPaths(
        seed, Bank.STATES, _STREAM, 0, len(lever), device,
        directions=(sign[:, None] * levers.directions[lever.long()]).to(device),
        shapes=arrival_shapes(levers.persistence[lever.long()], arrival, dates).to(device),
        distances=distance.to(device),
    )  # fmt: skip


def where_defined(
    problem: Problem, far: FarPaths | None, simulate: Callable[[FarPaths | None], Result]
) -> Result:
    """``simulate(far)``, or without them if a market in Python has no coefficients so far out."""
    try:
        return simulate(far)
    except (Failure, torch.linalg.LinAlgError):
        if far is None or problem.market.has_finite_value:
            raise
        return simulate(None)
