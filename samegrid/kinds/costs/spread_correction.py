"""How the ramps answer today's shadow spread.

The deflator follows the companion only if ``s + Γᵀμ`` equals the companion's marginal gain, in
which the next spread's mean t appears. A mismatch left to the price of risk costs its square over
h, so most of it is passed on into t. This affects tightness only.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_SATURATED = 0.998


class SpreadCorrection(NamedTuple):
    """For the k groups nearest to a limit. Every part has the paths first."""

    gain: Tensor  # the marginal gain, less the groups' first prices, (N, n)
    rows: Tensor  # (N, k, n)
    projection: Tensor  # turns a mismatch into the change of prices that explains it, (N, k, n)
    least: Tensor  # the range of that change, (N, k)
    most: Tensor
    raising: Tensor  # the share passed on, over the cost, where t should rise, (N, n)
    lowering: Tensor
    position: Tensor  # the ramps' own mean, inside (-1, 1), (N, n)
    origin: Tensor  # its inverse hyperbolic tangent
    reach: Tensor  # the offset that moves that by 1, (N, n)

    def answer(self, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The shift of the ramps' offsets (N, n), and the change of the groups' prices (N, k)."""
        mismatch, change = self.unexplained(spread)
        return self.shift(mismatch), change

    def unexplained(self, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The mismatch that is left once the groups' prices have changed, and that change."""
        mismatch = spread - self.gain
        if not self.rows.shape[1]:
            return mismatch, self.least
        change = (self.projection * mismatch[:, None]).sum(2).clamp(self.least, self.most)
        return mismatch + (change[:, :, None] * self.rows).sum(1), change

    def shift(self, mismatch: Tensor) -> Tensor:
        """Each asset's depends on its own mismatch alone."""
        share = torch.where(mismatch > 0, self.raising, self.lowering)
        wanted = saturated(torch.addcmul(self.position, mismatch, share))
        return self.reach * (wanted.atanh() - self.origin)


def saturated(position: Tensor) -> Tensor:
    return torch.nn.functional.hardtanh(position, -_SATURATED, _SATURATED)
