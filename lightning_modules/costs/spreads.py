"""The shadow spread along training paths, with the gradient of its recursion.

Autograd would make dozens of calls for each date. Here the dates are walked without it, all of
them are then differentiated in one batch, and only a linear recursion runs backwards.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from samegrid.kinds.costs.spread_correction import SpreadCorrection


class NextSpread(NamedTuple):
    """The ramps, at the shocks that each path drew."""

    arguments: Tensor  # (N, ramps, n)
    heights: Tensor
    middle: Tensor  # (N, n)

    def after(self, shift: Tensor) -> Tensor:
        clipped = torch.nn.functional.hardtanh(self.arguments + shift[:, None])
        return self.middle + (self.heights * clipped).sum(1)


def spreads_along(first: Tensor, correction: SpreadCorrection, ramps: NextSpread) -> Tensor:
    """The spread at every date, (dates × paths, n), from the ``first`` date's (paths, n)."""
    paths, dated = len(first), [first.detach()]
    with torch.no_grad():
        corrections = zip(*(part.split(paths) for part in correction), strict=True)
        shocked = zip(*(part.split(paths) for part in ramps), strict=True)
        for own, next_spread in zip(corrections, shocked, strict=True):
            shift, _ = SpreadCorrection(*own).answer(dated[-1])
            dated.append(NextSpread(*next_spread).after(shift))
    spreads = torch.cat(dated[:-1])
    if not correction.gain.requires_grad:
        return spreads
    mismatch, change = correction.unexplained(spreads)
    following = ramps.after(correction.shift(mismatch))
    probe = mismatch.detach().requires_grad_()
    (slopes,) = torch.autograd.grad(ramps.after(correction.shift(probe)).sum(), probe)
    free = (change > correction.least) & (change < correction.most)
    rows = correction.rows.detach() * free[:, :, None] * slopes[:, None]
    joined = torch.cat([first, following[:-paths]])
    result: Tensor = _Recursion.apply(joined, slopes, rows, correction.projection.detach(), paths)
    return result


class _Recursion(torch.autograd.Function):
    """Passes each date's gradient on to the date before, through the Jacobian of its spread,
    ``diag(slopes) + rowsᵀ projection``."""

    @staticmethod
    def forward(
        context: Any, spreads: Tensor, slopes: Tensor, rows: Tensor, projection: Tensor, paths: int
    ) -> Tensor:
        context.jacobians = [part.split(paths) for part in (slopes[:, None], rows.mT, projection)]
        context.paths = paths
        return spreads.clone()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Any:
        *earlier, total = gradients[0][:, None].split(context.paths)
        totals = [total]
        for own, slopes, rows, projection in reversed(
            [*zip(earlier, *context.jacobians, strict=False)]
        ):
            total = torch.baddbmm(own.addcmul(slopes, total), total @ rows, projection)
            totals.append(total)
        return torch.cat(totals[::-1])[:, 0], None, None, None, None
