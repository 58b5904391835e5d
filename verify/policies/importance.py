"""Shocks that drift towards remote states, and the weights that undo the drift.

Each component is a fixed drift of all the shocks. A path follows one, drawn by its share, and
weighs the standard normal density over the mixture's. So any drifts leave every mean as it was.
A path's uniform number picks the walk's own sampling law by its quarter, and a component may favour
some quarters.

Proof: docs/user-policies.md, "The test paths".
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks
from verify.policies.row_orders import reordered

_CHOICE_STEP = 2**20  # beyond the steps of any audited state
_COLUMNS_A_PRODUCT = 256


@dataclass(frozen=True)
class ImportanceMixture:
    drifts: Tensor  # (components, dates, assets + predictors), on the CPU
    shares: Tensor  # (components,), adding up to 1
    quarters: Tensor  # the chance of each quarter of the uniforms, (components, 4)
    row_orders: Tensor | None = None  # of a table's rows along the first shock, (dates, M)

    @classmethod
    def of(cls, drifts: Tensor, unshifted: float) -> "ImportanceMixture":
        """No drift with the chance ``unshifted``, and otherwise any of these."""
        shares = drifts.new_full((1 + len(drifts),), (1 - unshifted) / len(drifts))
        shares[0] = unshifted
        quarters = drifts.new_full((len(shares), 4), 0.25)
        return cls(torch.cat([0 * drifts[:1], drifts]), shares, quarters)

    def applied_to(self, shocks: Shocks) -> "ImportanceShocks":
        address = shocks.seed, shocks.bank, shocks.step, shocks.first, shocks.count
        return ImportanceShocks(*address, shocks.device, mixture=self)


@dataclass(frozen=True)
class ImportanceShocks(Shocks):
    mixture: ImportanceMixture = field(kw_only=True)

    def stream(self, dates: int, width: int) -> tuple[Tensor, Iterator[Tensor]]:
        uniforms, noises = self._drifted(dates, width)
        orders = self.mixture.row_orders
        return uniforms, noises if orders is None else map(reordered, noises, orders)

    def _drifted(self, dates: int, width: int) -> tuple[Tensor, Iterator[Tensor]]:
        uniforms, normals = super().stream(dates, width)
        choices, _ = Shocks.stream(replace(self, step=self.step + _CHOICE_STEP), 0, 0)
        chosen = torch.searchsorted(self.mixture.shares.cumsum(0)[:-1].to(self.device), choices)
        chances = self.mixture.quarters.to(self.device)[chosen]
        filled = ((uniforms[:, None] - chances.cumsum(1)) / chances + 1).clamp(0, 1)
        uniforms = filled.mean(1).clamp(max=1 - 1e-15)
        drifts = self.mixture.drifts.to(self.device).unbind(1)
        return uniforms, (
            noise + drift[chosen] for noise, drift in zip(normals, drifts, strict=True)
        )

    def log_densities(self) -> Tensor:
        """Each share times its density over the standard normal's, (paths, components)."""
        drifts = self.mixture.drifts.to(self.device)
        _, dates, width = drifts.shape
        own = self.mixture.shares.to(self.device).log() - 0.5 * drifts.square().sum((1, 2))
        uniforms, noises = self._drifted(dates, width)
        total = (own + (4 * self.mixture.quarters.T.to(self.device)).log())[(4 * uniforms).long()]
        for part in drifts.split(max(1, _COLUMNS_A_PRODUCT // width), dim=1):
            total.addmm_(torch.cat(list(islice(noises, part.shape[1])), dim=1), part.flatten(1).T)
        return total


def start_weight(shocks: Shocks) -> Tensor | None:
    """The log weight that each of these paths starts with, (paths,); None for a plain bank."""
    return -shocks.log_densities().logsumexp(1) if isinstance(shocks, ImportanceShocks) else None
