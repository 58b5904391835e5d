"""To and from the polyhedron of a `Reduction`.

With π = long - short, gross exposure is one linear row, but the Hessian is singular. Adding
``ρ·(long × short)`` to the cost mends that and changes no solution, as the term is never negative
and vanishes once no asset is held both ways.
"""

import numpy as np
import torch
from torch import Tensor

from samegrid.model.constraints import FeasibleSet
from samegrid.model.norms import GROSS
from samegrid.model.reduction import Reduction
from samegrid.qp.decompositions import eigvalsh
from samegrid.qp.pivoting import QpSolution

_HELD = 1e-11  # a smaller weight counts as none, and its sign is read from the multipliers


class Reduced:
    def __init__(self, constraints: FeasibleSet, device: torch.device) -> None:
        self.constraints, self.device = constraints, device
        self.count, self.assets = constraints.linear.shape
        self.split = any(norm.name == GROSS for norm in constraints.norms)
        self.reduction = Reduction.of(constraints.linear, self.split)
        self.limits, self.owners = self.relaxed(None)
        matrix, limits = self.reduction.matrix, self.limits[0].cpu().numpy()
        self.polyhedron = FeasibleSet(
            ("",) * len(matrix), matrix, limits, np.zeros(len(matrix), dtype=bool), {}
        )
        self._scales = torch.tensor(constraints.row_scales, device=device)
        self._bounded = torch.tensor(self.reduction.bounded, device=device)
        # The rows that pass through unchanged: the general ones, and then the norms.
        kept = [*self.reduction.general, *range(self.count, len(constraints.names))]
        self._kept = torch.tensor(kept, dtype=torch.long, device=device)

    def relaxed(self, relaxation: Tensor | None) -> tuple[Tensor, Tensor]:
        """The polyhedron's limits and the row behind each bound, once g is raised by this."""
        limits, count = self.constraints.limits[None], self.count
        if relaxation is not None:
            limits = limits + relaxation.cpu().numpy()
        reduced, owners = self.reduction.limits(
            limits[:, :count], self.constraints.row_scales[:count], limits[:, count : count + 1]
        )
        return torch.tensor(reduced, device=self.device), torch.tensor(owners, device=self.device)

    def hessian(self, hessian: Tensor) -> Tensor:
        if not self.split:
            return hessian
        # It is positive definite while ρ is below twice this.
        diagonal = hessian.diagonal(dim1=-2, dim2=-1)
        correlation = hessian / (diagonal[..., None] * diagonal[..., None, :]).sqrt()
        least = eigvalsh(correlation.nan_to_num(0, 0, 0))[..., :1]
        across = torch.diag_embed(least * diagonal) - hessian
        return torch.cat([torch.cat([hessian, across], -1), torch.cat([across, hessian], -1)], -2)

    def linear(self, linear: Tensor) -> Tensor:
        return torch.cat([linear, -linear], dim=-1) if self.split else linear

    def weights(self, variables: Tensor) -> Tensor:
        if not self.split:
            return variables
        return variables[..., : self.assets] - variables[..., self.assets :]

    def solution(self, variables: Tensor, multipliers: Tensor, owners: Tensor) -> QpSolution:
        """``multipliers`` are those of the polyhedron's rows, then of the limits on risk."""
        weights, signs = self.weights(variables), None
        first_kept = multipliers.shape[1] - len(self._kept)
        bounds, kept = multipliers[:, :first_kept], multipliers[:, first_kept:]
        if self.split:
            signs, bounds = self._unsplit(weights, bounds, kept[:, len(self.reduction.general)])
        by_row = multipliers.new_zeros(len(weights), len(self._scales))
        by_row.index_copy_(1, self._kept, kept)
        by_row.scatter_(1, owners.expand(len(weights), -1), bounds / self._scales[owners])
        return QpSolution(weights, by_row, by_row > 0, signs)

    def _unsplit(self, weights: Tensor, parts: Tensor, gross: Tensor) -> tuple[Tensor, Tensor]:
        """Share each asset's marginal gain between gross exposure and the asset's own bounds.

        At a weight of zero gross exposure takes all it can, so the bounds get the least.
        """
        n, gross = self.assets, gross[:, None]
        net = parts[:, : 2 * n]  # for each part, its floor's multiplier less its cap's
        if len(self._bounded):
            net = net.index_add(1, (self._bounded + n) % (2 * n), parts[:, 2 * n :], alpha=-1)
        gain = torch.where(weights < -_HELD, net[:, n:] - gross, gross - net[:, :n])
        taken = gain.clamp(-gross, gross)
        if not len(self._bounded):
            return taken / gross.clamp(min=1e-300), parts[:, :0]
        taken = torch.where(weights.abs() > _HELD, gross * weights.sign(), taken)
        sides = torch.cat([taken - gain, gain - taken], dim=1)
        return taken / gross.clamp(min=1e-300), sides[:, self._bounded].clamp_(min=0)
