"""The reference law in a Gaussian market: the shocks are standard normal about a shift.

Proof: docs/lifetimes.md, "The reference law" and "The fan".
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from samegrid.kinds.cash_flows.fan import Fan
from samegrid.kinds.cash_flows.lattice import MAX_LEADING, Lattice, Orbit
from samegrid.kinds.cash_flows.reference_law import (
    LawProposal,
    ReferenceLaw,
    StepFan,
    moving_shocks,
    only_moving,
    runs_of_paths,
)
from samegrid.kinds.cash_flows.transition import Transition
from samegrid.model.market import apply, dot
from samegrid.model.state import State


@dataclass(frozen=True)
class GaussianFan(StepFan):
    """The shocks of an outcome are ``origin + axes @ point``."""

    origin: Tensor
    axes: Tensor
    points: Tensor

    def likelihood_ratio(self, shift: Tensor) -> Tensor:
        return _log_ratio(shift, self.origin, self.axes, self.points).exp()

    def shock_change(self, change: Tensor) -> Tensor:
        moved = apply(self.axes, (self.points @ change[..., None])[..., 0])
        return moved + change.sum(1, keepdim=True) * self.origin


@dataclass(frozen=True)
class GaussianLaw(ReferenceLaw):
    transition: Transition

    @classmethod
    def of(cls, state: State, proposal: LawProposal) -> Self:
        now, h, prices = state.coefficients, state.problem.step_length, proposal.prices(state)
        gap = (h * prices.distortion).log1p() - h * now.premium
        traded = state.problem.market.solve_loadings(now, gap) / math.sqrt(h)
        shift = only_moving(state, torch.cat([traded, proposal.other_shifts], 1))
        return cls(state, prices, shift, Transition.of(state))

    def mean_returns(self) -> Tensor:
        return self.transition.mean_returns(self.shift)

    def log_density(self, shocks: Tensor) -> Tensor:
        return dot(self.shift, shocks - self.shift / 2)

    def tilted(self, tilt: Tensor) -> Self:
        return replace(
            self, shift=self.shift + (tilt[..., None, :] @ self.transition.return_loadings)[:, 0]
        )

    def fans(self, shocks: Tensor, weights: Tensor, fineness: int) -> Iterator[GaussianFan]:
        axes, lattice = self.frame(weights, fineness)
        normals = self.coordinates(shocks, axes)
        for paths in runs_of_paths(shocks, lattice.points):
            yield self.fan_on(paths, axes, lattice.orbit(normals[paths]))

    def frame(self, weights: Tensor, fineness: int) -> tuple[Tensor, Lattice]:
        """Orthonormal axes of the moving shocks, (N, shocks, moving), and the lattice on them."""
        loadings, assets = self.transition.loadings, self.transition.assets
        moving = moving_shocks(self.state)
        axes = torch.eye(loadings.shape[1], dtype=weights.dtype, device=weights.device)
        axes = axes[:, moving].expand(len(weights), -1, -1)
        others = moving[assets:][::-1][: MAX_LEADING - 1]
        leading = len(others) + 1
        if leading < len(moving):
            held = weights[:, None] @ self.transition.return_loadings
            directions = torch.cat([held, loadings[:, others]], 1)
            axes = axes @ torch.linalg.qr((directions @ axes).mT, mode="complete").Q
        return axes, Lattice(lattice_points(leading, len(moving), fineness), len(moving), leading)

    def coordinates(self, shocks: Tensor, axes: Tensor) -> Tensor:
        """Along ``axes``. Under Q they are standard normal."""
        return ((shocks - self.shift)[:, None] @ axes)[:, 0]

    def fan_on(self, paths: slice, axes: Tensor, orbit: Orbit) -> GaussianFan:
        """``orbit`` is that of these paths' coordinates."""
        shift, axes, points = self.shift[paths], axes[paths], orbit.members
        outcomes = self.transition.on(paths).in_terms_of(shift, axes).at(points)
        fan, log_density = (
            Fan(orbit.chances, outcomes.returns),
            _log_ratio(shift, shift, axes, points),
        )
        return GaussianFan(paths, fan, outcomes, log_density, orbit.drawn, shift, axes, points)


def _log_ratio(shift: Tensor, origin: Tensor, axes: Tensor, points: Tensor) -> Tensor:
    """Of the density of shocks with the mean ``shift`` to the real one, (N, size)."""
    return dot(shift, origin - shift / 2)[:, None] + (shift[:, None] @ axes @ points)[:, 0]


def lattice_points(leading: int, dimensions: int, fineness: int) -> int:
    """A prime that grows with the shocks, in proportion to ``fineness``."""
    points = fineness * max(
        (0, 6, 17, 29, 37, 47, 59)[leading],
        (28 + dimensions) * (dimensions > leading),
        2 * dimensions,
    )
    while any(points % factor == 0 for factor in range(2, math.isqrt(points) + 1)):
        points += 1
    return points
