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
    reach: Tensor  # the offset that moves its inverse hyperbolic tangent by 1, (N, n)

    def answer(self, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The shift of the ramps' offsets (N, n), and the change of the groups' prices (N, k)."""
        mismatch, change = spread - self.gain, self.least
        if self.rows.shape[1]:
            change = (self.projection * mismatch[:, None]).sum(2).clamp(self.least, self.most)
            mismatch = mismatch + (change[:, :, None] * self.rows).sum(1)
        move = mismatch * torch.where(mismatch > 0, self.raising, self.lowering)
        wanted = saturated(self.position + move)
        ratio = (1 + wanted) * (1 - self.position) / ((1 - wanted) * (1 + self.position))
        return 0.5 * self.reach * ratio.log(), change


def saturated(position: Tensor) -> Tensor:
    return torch.nn.functional.hardtanh(position, -_SATURATED, _SATURATED)
