"""A quick, inexact solution of the trading program, by Douglas-Rachford splitting in float32."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from samegrid.kinds.costs.ranges import Ranges

_RELAXATION = 1.7
_GROUP_SCALE = 0.6


def split(
    ranges: Ranges,
    hessian: Tensor,
    linear: Tensor,
    rounds: int,
    holdings: Tensor | None = None,
    costs: Tensor | None = None,
    start: tuple[Tensor, Tensor] | None = None,
    held_back: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """Near ``argmax linear·π - ½ πᵀ hessian π - Σ costs |π - holdings|`` over ``ranges``.

    Returns the levels and their prices, each (N, n + m); ``start`` is a guess at both. An asset's
    price is its marginal value, and a group's is its multiplier, negative at the lower end.
    ``held_back`` serves the limits on risk; see ``cuts``.
    """
    n, m = ranges.assets, len(ranges.groups)
    hessian, linear = hessian.float(), linear.float()
    scales = pad(linear.new_ones(n), (0, m), value=_GROUP_SCALE)
    identity = torch.eye(n, dtype=linear.dtype, device=linear.device)
    stacked = torch.cat([identity, _GROUP_SCALE * ranges.groups.float()])
    lower, upper = (scales * end.float() for end in (ranges.lower, ranges.upper))
    typical = hessian if hessian.ndim == 2 else hessian.mean(0)
    penalty = 1.5 * (torch.linalg.slogdet(typical).logabsdet / n).exp()
    spread = torch.linalg.inv_ex(hessian + penalty * stacked.T @ stacked).inverse @ stacked.T
    mixing = _RELAXATION * penalty * stacked @ spread

    def times(vectors: Tensor, matrix: Tensor) -> Tensor:
        return vectors @ matrix if matrix.ndim == 2 else (vectors[:, None] @ matrix)[:, 0]

    constant = _RELAXATION * times(linear, spread)
    if holdings is not None and costs is not None:
        kink, above = pad(holdings.float(), (0, m)), pad(costs.float() / penalty, (0, m))
        below = -above

    def nearest(point: Tensor) -> Tensor:
        if holdings is not None:
            point = point - (point - kink).clamp_(below, above)
        return point.clamp(lower, upper)

    point = constant / _RELAXATION
    if start is not None:
        point = start[0].float() * scales + start[1].float() / (scales * penalty)
    for _ in range(rounds):
        levels = nearest(point)
        reflected = torch.lerp(point, levels, 2.0)
        if mixing.ndim == 2:
            reflected = torch.addmm(constant, reflected, mixing)
        else:
            reflected = times(reflected, mixing).add_(constant)
        if held_back is not None:
            reflected.sub_(held_back(reflected / _RELAXATION, spread), alpha=_RELAXATION)
        point = reflected.add_(point).sub_(levels, alpha=_RELAXATION)
    levels = nearest(point)
    return levels / scales, (point - levels) * (scales * penalty)
