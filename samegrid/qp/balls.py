"""Limits ``‖π - centre‖ ≤ radius`` in the Hessian's own metric, around any other solver.

Such a limit's multiplier only pulls the objective towards the centre: the solution is that of the
program without it, at ``s × terms + (1 - s) × the centre's terms`` for one *shrink* s in (0, 1].
The squared distance rises with s², and is linear in it while the active set stays the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from samegrid.model.market import apply, dot

_NEWTON_ROUNDS, _ROUNDS = 10, 150


class Point(NamedTuple):
    """A solution at each of N points. Each ball adds a column to the multipliers and shrinks."""

    weights: Tensor
    multipliers: Tensor
    active: Tensor
    shrinks: Tensor
    moves: Tensor  # (N, changes, ·): the weights' derivative along each change of the terms


class Start(NamedTuple):
    """Where a search begins. It changes the cost of an answer, and not the answer."""

    active: Tensor | None
    shrinks: Tensor  # (N, balls), the innermost first


class Program(Protocol):
    def __call__(
        self, terms: Tensor, along: Sequence[Tensor], points: Tensor, start: Start
    ) -> Point:
        """``terms`` (N, ·) are what the objective is linear in, apart from its Hessian.

        ``points`` (N,) number them within the whole batch, for whatever else differs by point.
        """


@dataclass(frozen=True)
class Ball:
    """The program ``inner`` under one more limit; itself a `Program`."""

    inner: Program
    centre: Tensor  # the terms whose free optimum is the centre, for each point of the batch
    radius: Tensor  # for each point of the batch
    tolerance: float  # of the distance
    # From weights and their points: the squared distance, and half its gradient.
    measure: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    loosest: float = 1.0  # how many times the tolerance a long search may settle for

    def __call__(
        self, terms: Tensor, along: Sequence[Tensor], points: Tensor, start: Start
    ) -> Point:
        point, shrink = self._search(terms, along, points, start)
        moves = point.moves[:, 1:]
        if along:
            # The shrink moves too, by as much as keeps a binding limit met.
            own, normal = point.moves[:, :1], self.measure(point.weights, points)[1][:, None]
            reach = dot(own, normal)
            held = (shrink[:, None] < 1) & (reach > 0)
            share = torch.where(held, dot(moves, normal) / reach, 0.0)
            moves = (moves - share[..., None] * own) * shrink[:, None, None]
        shrink = shrink[:, None]
        own_multiplier = (1 - shrink) * self.radius[points, None]
        return Point(
            point.weights,
            torch.cat([point.multipliers, own_multiplier], dim=1).div_(shrink),
            point.active,
            torch.cat([point.shrinks, shrink], dim=1),
            moves,
        )

    def _search(
        self, terms: Tensor, along: Sequence[Tensor], points: Tensor, start: Start
    ) -> tuple[Point, Tensor]:
        """Newton's method in s², kept inside a bracket. Each round drops the settled points."""
        centre, radius = self.centre[points], self.radius[points]
        along = [terms - centre, *along]
        shrink, start = start.shrinks[:, -1], Start(start.active, start.shrinks[:, :-1])
        low, high = torch.zeros_like(shrink), torch.full_like(shrink, torch.inf)
        unsettled = torch.arange(len(terms), device=terms.device)
        for round_ in range(_ROUNDS):
            point = self.inner(centre.addcmul(shrink[:, None], along[0]), along, points, start)
            if round_ == 0:
                found, shrinks = point, shrink.clone()
            else:
                for whole, part in zip((*found, shrinks), (*point, shrink), strict=True):
                    whole.index_copy_(0, unsettled, part)
            square, normal = self.measure(point.weights, points)
            excess = square.sqrt() - radius
            # A search that drags on has met the rounding of the inner solver.
            loosening = min(self.loosest, 1.3 ** max(0, round_ - _NEWTON_ROUNDS))
            miss = torch.where(shrink < 1, excess.abs(), excess)
            kept = (miss > loosening * self.tolerance).nonzero()[:, 0]
            if not len(kept):
                break
            low, high = torch.where(excess < 0, shrink, low), torch.where(excess < 0, high, shrink)
            slope = (dot(normal, point.moves[:, 0]) / shrink).clamp_(min=1e-300)
            newton = (shrink.square() + (radius.square() - square) / slope).clamp_(0, 1).sqrt_()
            middle = torch.where(low > 0, (low * high).sqrt(), high / 4).clamp_(max=1)
            trusted = round_ < _NEWTON_ROUNDS or round_ % 2 == 0
            shrink = torch.where((newton > low) & (newton < high) & trusted, newton, middle)
            start = Start(point.active, point.shrinks)
            if len(kept) < len(points):
                shrink, low, high, centre, radius, points, unsettled, *along = (
                    column.index_select(0, kept)
                    for column in (shrink, low, high, centre, radius, points, unsettled, *along)
                )
                start = Start(point.active[kept], point.shrinks[kept])
        return found, shrinks


def distance(
    covariance: Tensor, centre: Tensor, weights: Tensor, points: Tensor
) -> tuple[Tensor, Tensor]:
    """A `Ball.measure`, once given its covariance and centre."""
    normal = apply(of_points(covariance, points), weights - centre)
    return dot(normal, weights - centre).clamp_(min=0), normal


def of_points(matrix: Tensor, points: Tensor) -> Tensor:
    return matrix if matrix.ndim == 2 else matrix[points]
