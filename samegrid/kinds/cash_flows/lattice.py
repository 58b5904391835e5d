"""A partition of the standard normal law into small sets, each of which is a quadrature rule.

Each coordinate is mapped onto a circle by a normal distribution function. Turning all the circles
by a multiple of one vector is a finite group that keeps the uniform law, and a point's *orbit* is
a shifted rank-1 lattice. Given the orbit, the chance of each member is known. So for any f,

    E[f(x)] = E[Σ_j chance_j f(member_j)].

Proof: docs/lifetimes.md, "The fan".
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_INSIDE = 1 - 2**-53
# By the number of leading coordinates. A wider map makes the integrand vanish at the circle's
# seam, which a lattice needs, and wastes more points in the tails.
_WIDTHS = (1.0, 2.0, 1.7, 1.45, 1.3, 1.2, 1.15)
MAX_LEADING = len(_WIDTHS) - 1


class Orbit(NamedTuple):
    """``members`` and ``chances`` are the same whichever member was drawn."""

    members: Tensor  # (N, dimensions, size)
    chances: Tensor  # (N, size), which sum to 1
    drawn: Tensor  # (N,), the index of the given point


@dataclass(frozen=True)
class Lattice:
    """``points`` points, which resolve the first ``leading`` coordinates best.

    If there are other coordinates, each point also has a mirror image in them. A function of the
    leading ones is then exactly uncorrelated with the others.
    """

    points: int
    dimensions: int
    leading: int

    def orbit(self, normals: Tensor) -> Orbit:
        """The orbit of each row of ``normals``, (N, dimensions)."""
        leading, mirrored = self.leading, self.dimensions > self.leading
        scales = normals.new_full((self.dimensions,), math.sqrt(2))
        scales[:leading] *= _WIDTHS[leading]
        if mirrored:  # of each pair, the lattice holds the one whose next coordinate is positive
            flipped = normals[:, leading] < 0
            others = torch.where(flipped[:, None], -normals[:, leading:], normals[:, leading:])
            normals = torch.cat([normals[:, :leading], others], dim=1)
        turns = (1 + torch.erf(normals / scales)) / 2
        if mirrored:
            turns[:, leading] = 2 * turns[:, leading] - 1

        # The members are numbered along the first circle, which the lattice divides evenly.
        steps = torch.tensor(_lattice(self.points, self.dimensions, leading), device=turns.device)
        drawn = (turns[:, 0] * self.points).long().clamp(0, self.points - 1)
        turns = ((turns - steps.T[drawn] + 1)[:, :, None] + steps).frac_()

        if mirrored:
            turns[:, leading].add_(1).div_(2)
        members = turns.mul_(2).sub_(1).clamp_(-_INSIDE, _INSIDE).erfinv_().mul_(scales[:, None])
        narrowing = (1 - _WIDTHS[leading] ** -2) / 2
        chances = torch.softmax(members[:, :leading].square().sum(1).mul_(-narrowing), dim=1)
        if not mirrored:
            return Orbit(members, chances, drawn)
        members = members.repeat(1, 1, 2)
        members[:, leading:, self.points :].neg_()
        return Orbit(members, chances.repeat(1, 2) / 2, drawn + self.points * flipped)


@lru_cache(maxsize=32)
def _lattice(points: int, dimensions: int, leading: int) -> np.ndarray:
    """The points in turns, (dimensions, points). Any whole numbers would generate a valid rule;
    these are chosen one at a time for the least worst-case error (Sloan and Reztsov, 2002)."""
    candidates = [g for g in range(1, points // 2 + 1) if math.gcd(g, points) == 1] or [1]
    turns = np.outer(candidates, np.arange(points)) % points / points
    kernels = 2 * math.pi**2 * (turns * turns - turns + 1 / 6)
    product, chosen, uses = np.ones(points), [], np.zeros(len(candidates))
    for dimension in range(dimensions):
        errors = np.round(kernels @ product / product.sum(), 12)
        best = int(np.lexsort((errors, uses))[0]) if dimension else 0
        product *= 1 + (0.25 if dimension < leading else 0.02) * kernels[best]
        uses[best] += 1
        chosen.append(best)
    return turns[chosen]
