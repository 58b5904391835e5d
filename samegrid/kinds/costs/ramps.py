"""The next shadow spread: a mix of ramps in the shocks, whose mean is a closed form.

    s'_i = middle_i + half_i Σ_m share_im clip(u_im + β_im·ε, -1, 1)

For a standard normal ε each ramp's argument is normal, with the deviation ``|β_im|``. The shares
add up to 1, so s' lies within ``half`` of ``middle`` whatever the network says.

Proof: docs/costs.md, "The dual".
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from samegrid.model.market import apply, dot

_FAR = 6.0  # erf is 1 past this, to double precision


@dataclass(frozen=True)
class Directions:
    """What asset i's slopes combine: its own drift ``o_i = A_i - Aᵀπ``, then J shared vectors."""

    loadings: Tensor  # A
    exposure: Tensor  # Aᵀπ, (N, n)
    shared: Tensor  # in the space of all shocks, (N, J, n + d)

    def double(self, loadings: Tensor) -> "Directions":
        return Directions(loadings, self.exposure.double(), self.shared.double())

    @cached_property
    def own_squares(self) -> Tensor:
        """``|o_i|²``, (N, n)."""
        square = dot(self.exposure, self.exposure)[:, None]
        return 2 * self.with_assets[0] - self.loadings.square().sum(-1) + square

    @cached_property
    def with_assets(self) -> Tensor:
        """Each direction's product with the asset's own row ``A_i``, (1 + J, N, n)."""
        own = self.loadings.square().sum(-1) - apply(self.loadings, self.exposure)
        shared = self.shared[:, :, : own.shape[1]] @ self.loadings.mT
        return torch.cat([own[None], shared.transpose(0, 1)])

    @cached_property
    def with_own(self) -> Tensor:
        """Each direction's product with ``o_i``, (1 + J, N, n)."""
        along = (self.shared[:, :, : self.exposure.shape[1]] * self.exposure[:, None]).sum(2)
        return torch.cat([self.own_squares[None], self.with_assets[1:] - along.T[:, :, None]])

    @cached_property
    def gram(self) -> Tensor:
        """The shared vectors' products with each other, (N, J, J)."""
        return self.shared @ self.shared.mT

    def along(self, vector: Tensor) -> Tensor:
        """Each direction's product with ``vector`` (N, n + d), as (1 + J, N, n)."""
        traded = vector[:, : self.exposure.shape[1]]
        own = apply(self.loadings, traded) - dot(self.exposure, traded)[:, None]
        shared = apply(self.shared, vector).T[:, :, None].expand(-1, -1, own.shape[1])
        return torch.cat([own[None], shared])

    def combined(self, amounts: Tensor) -> Tensor:
        """The sum over assets and directions, with ``amounts`` (1 + J, N, n), as (N, n + d)."""
        totals = amounts.sum(2).T
        own = apply(self.loadings.mT, amounts[0]) - totals[:, :1] * self.exposure
        total = (totals[:, 1:, None] * self.shared).sum(1)
        total[:, : own.shape[1]] += own
        return total


@dataclass(frozen=True)
class Ramps:
    directions: Directions
    slopes: Tensor  # β in those directions, (1 + J, M, N, n)
    offsets: Tensor  # u, (M, N, n)
    shares: Tensor  # (M, N, n)
    middle: Tensor  # (N, n)
    half: Tensor  # (N, n)

    @cached_property
    def products(self) -> Tensor:
        """β's product with each direction, (1 + J, M, N, n). It carries no gradient."""
        slopes, with_own = self.slopes.detach(), self.directions.with_own[:, None]
        products = with_own * slopes[0]
        products[0] = (with_own * slopes).sum(0)
        columns = self.directions.gram.permute(1, 2, 0)[:, :, None, :, None]
        for column, slope in zip(columns, slopes[1:], strict=True):
            products[1:].addcmul_(column, slope)
        return products

    @cached_property
    def deviations(self) -> Tensor:
        """``|β|``, (M, N, n)."""
        square = (self.slopes * self.products).sum(0)
        if square.requires_grad:  # the form is symmetric, so its gradient is twice this one's
            square = 2 * square - square.detach()
        return square.clamp(min=1e-30).sqrt()

    def arguments(self, coordinates: Tensor) -> Tensor:
        """``u + β·ε``, from each direction's product with ε, (1 + J, N, n)."""
        return self.offsets + (self.slopes * coordinates[:, None]).sum(0)

    def spread(self, arguments: Tensor) -> Tensor:
        """s', (N, n)."""
        return self.middle + self.half * (self.shares * arguments.clamp(-1, 1)).sum(0)

    def mean(self, shift: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """The mix's mean, in [-1, 1], with ``shift`` added to each offset; and for each ramp, its
        share times the chance that it is not clipped."""
        mean, unclipped = clipped_mean(self.offsets + shift, self.deviations)
        return (self.shares * mean).sum(0), self.shares.detach() * unclipped

    def sensitivity(self) -> Tensor:
        """About how fast that mean moves with the shift, as a smooth function, (N, n)."""
        scale = 1 / (math.sqrt(2) * (self.deviations + 0.02))
        edges = torch.stack([self.offsets + 1, self.offsets - 1]) * scale
        above, below = torch.nn.functional.hardtanh(edges, -4.0, 4.0).erf()
        return 0.5 * (self.shares * (above - below)).sum(0)


def clipped_mean(centre: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """``E clip(centre + deviation Z, -1, 1)``, and the chance of no clipping.

    The factors that are held constant are the mean's two derivatives, so its gradient is exact.
    """
    with torch.no_grad():
        edges = torch.stack([centre + 1, centre - 1]).div_(math.sqrt(2) * deviation)
        edges = edges.clamp_(-_FAR, _FAR)
        (above, below), (near, far) = edges.erf(), edges.square_().neg_().exp_()
        unclipped, density = 0.5 * (above - below), (near - far) / math.sqrt(2 * math.pi)
    return 0.5 * (above + below) + centre * unclipped + deviation * density, unclipped
