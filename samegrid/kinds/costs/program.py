"""The trading program, solved exactly on a batch by a dual active-set method.

    max  linear·π - ½ πᵀ hessian π - Σ penalties |π - x/φ|    over the linear limits,

where φ is the wealth that the solution's own trades leave. An asset at the kink has ``φπ = x``, so
it is not traded at all.

Each asset has a *status*: -2 sold down to its floor, -1 sold, 0 at the kink, 1 bought, 2 bought up
to its cap. A kink outside the asset's range counts as the nearer end. Each group is at its lower
end (-1), inside (0) or at its upper end (1).

A trade may be told to stop short of a limit: it then takes a level no further than ``floors`` or
``ceilings``, though a level that has drifted past them may stay, up to the limit itself.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from samegrid.kinds.costs.packed import solve_packed
from samegrid.kinds.costs.ranges import ABSENT, Ranges
from samegrid.kinds.costs.splitting import split
from samegrid.model.holdings import CostRates
from samegrid.model.market import apply, dot

_TOLERANCE = 1e-13
# Anchors the groups' multipliers to their last values, so that dependent rows can be solved.
_DAMPING = 1e-11
_SPLITTING_ROUNDS = 24
_ROUNDS, _QUICK_ROUNDS = 80, 2


class TradePlan(NamedTuple):
    weights: Tensor  # π, (N, n)
    prices: Tensor  # each asset's marginal value, then each group's signed multiplier, (N, n + m)
    solved: Tensor  # (N,), bool


class _Open(NamedTuple):
    """The points that are not solved yet. Vectors cover the assets and then the groups."""

    place: Tensor  # in the batch
    linear: Tensor
    penalties: Tensor
    holdings: Tensor
    floors: Tensor
    ceilings: Tensor
    status: Tensor
    prices: Tensor  # always consistent with the status
    inflation: Tensor  # 1/φ, (N, 1)


@torch.no_grad()
def solve_program(
    ranges: Ranges,
    hessian: Tensor,
    linear: Tensor,
    penalties: Tensor,
    holdings: Tensor,
    costs: CostRates,
    stops: tuple[Tensor, Tensor] | None = None,
    quick: bool = False,
) -> TradePlan:
    """``hessian`` is (n, n) or (N, n, n), and ``costs`` are the rates that set φ.

    ``stops`` are the floors and ceilings, (N, n + m), which must leave some weights between them.
    ``quick`` serves training: the few points that need more rounds keep their first guess.
    """
    n, m = ranges.assets, len(ranges.groups)
    scale = hessian.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
    hessian, linear, penalties = hessian / scale[..., None], linear / scale, penalties / scale
    matrix = pad(hessian, (0, m, 0, m))
    matrix[..., n:, :n], matrix[..., :n, n:] = ranges.groups, ranges.groups.T
    matrix.diagonal(dim1=-2, dim2=-1)[..., n:] = -_DAMPING
    stops = stops or (ranges.lower.expand(len(linear), -1), ranges.upper.expand(len(linear), -1))
    penalties = penalties.expand_as(linear)
    points, guess = _first_guess(ranges, hessian, linear, penalties, holdings, costs, *stops)
    weights, prices = torch.empty_like(linear), torch.empty_like(points.prices)
    solved = torch.zeros(len(linear), dtype=torch.bool, device=linear.device)
    rates = CostRates(*(pad(side, (0, m)) for side in costs))
    first_prices = points.prices
    for _ in range(_QUICK_ROUNDS if quick else _ROUNDS):
        own = matrix if matrix.ndim == 2 else matrix[points.place]
        points, levels, done = _round(ranges, own, rates, points)
        weights[points.place], prices[points.place] = levels[:, :n], points.prices
        solved[points.place] = done
        left = (~done & levels.sum(1).isfinite()).nonzero()[:, 0]
        if not len(left):
            break
        points = _Open(*(part[left] for part in points))
    if quick:
        weights = weights.where(solved[:, None], guess)
        prices, solved = prices.where(solved[:, None], first_prices), torch.ones_like(solved)
    return TradePlan(weights.clamp_(ranges.lower[:n], ranges.upper[:n]), prices * scale, solved)


def _first_guess(
    ranges: Ranges,
    hessian: Tensor,
    linear: Tensor,
    penalties: Tensor,
    holdings: Tensor,
    costs: CostRates,
    floors: Tensor,
    ceilings: Tensor,
) -> tuple[_Open, Tensor]:
    n, m = ranges.assets, len(ranges.groups)
    held = ranges.levels(holdings)
    lower, upper = held.clamp(ranges.lower, floors), held.clamp(ceilings, ranges.upper)
    rounds = _SPLITTING_ROUNDS if n > 1 else 6
    own = Ranges(ranges.groups, lower, upper)
    levels, prices = (x.double() for x in split(own, hessian, linear, rounds, holdings, penalties))
    inflation = 1 + costs.paid(levels[:, :n] - holdings).sum(1, keepdim=True)
    moves = (levels - held.clamp(lower, upper))[:, :n]
    moved = moves.sign() * (moves.abs() > 1e-6)
    ended = (levels - lower).minimum(upper - levels)[:, :n] < 1e-6
    status = torch.cat([moved * (1 + ended), prices[:, n:].sign()], dim=1)
    linear, penalties = pad(linear, (0, m)), pad(penalties, (0, m))
    index = torch.arange(len(linear), device=linear.device)
    points = _Open(index, linear, penalties, held, floors, ceilings, status, prices, inflation)
    return points, levels[:, :n]


def _round(
    ranges: Ranges, matrix: Tensor, rates: CostRates, points: _Open
) -> tuple[_Open, Tensor, Tensor]:
    """Solve for the statuses, and move the prices towards that solution's.

    The first price to leave what its status allows stops the move and changes that status. If none
    does, every level outside its piece changes status. The dual objective never rises.
    """
    _, linear, penalties, holdings, floors, ceilings, status, prices, inflation = points
    is_group = torch.arange(linear.shape[1], device=linear.device) >= ranges.assets
    anchor = inflation * holdings
    kink = anchor.clamp(ranges.lower, ranges.upper)
    lower, upper = kink.minimum(floors), kink.maximum(ceilings)
    can_sell, can_buy = (kink > lower) | is_group, (kink < upper) | is_group
    # As φ moves, a kink can reach an end of its range, or leave it.
    status = status + 2 * (status == 0) * (prices - prices.clamp(-penalties, penalties)).sign()
    status = status * torch.where(status > 0, can_buy, can_sell)
    unknown = status.abs() == 1
    # A traded asset and a slack group have a known price; the others have a known level.
    priced = unknown ^ is_group
    side, edge = status.sign(), status.sign() * penalties
    low = torch.where(side > 0, edge, torch.where(can_sell & (side == 0), -penalties, -ABSENT))
    high = torch.where(side < 0, edge, torch.where(can_buy & (side == 0), penalties, ABSENT))
    prices = torch.where(priced, edge, prices.clamp(low, high))
    end = torch.where(side > 0, upper, lower)
    known = torch.where(is_group, prices, torch.where(status.abs() == 2, end, kink))
    target = torch.where(is_group, end - _DAMPING * prices, linear - edge)
    following = holdings * (torch.where(is_group, end, known) == anchor)  # its slope in 1/φ
    drift, target_drift = following * ~is_group, following * is_group
    sides = torch.stack([target - apply(matrix, known), target_drift - apply(matrix, drift)])
    step, step_drift = solve_packed(matrix, unknown, sides)
    known, drift = known + step, drift + step_drift

    # On these statuses 1/φ = 1 + Σ c(π - x/φ) is linear in 1/φ.
    signed = rates.signed(torch.where(unknown, side, known - anchor) > 0)
    excess = 1 + dot(signed, known - anchor)[:, None] - inflation
    change = (excess / (1 - dot(signed, drift - holdings))[:, None]).clamp_(-0.05, 0.05)
    known, inflation = known.addcmul_(change, drift), inflation + change
    product = apply(matrix, known)
    levels = torch.where(is_group, product + _DAMPING * known, known)
    wanted = torch.where(priced, edge, torch.where(is_group, known, linear - product))

    allowed = torch.where(priced, wanted, wanted.clamp(low, high))
    beyond = wanted - allowed
    blocked = beyond.abs() > 10 * _TOLERANCE * (1 + linear.abs())
    reach = torch.where(blocked, (allowed - prices) / (wanted - prices), 2.0)
    shortest = reach.amin(1, keepdim=True)
    anchor = inflation * holdings
    kink = anchor.clamp(ranges.lower, ranges.upper)
    lower, upper = kink.minimum(floors), kink.maximum(ceilings)
    piece = levels.clamp(torch.where(side > 0, kink, lower), torch.where(side < 0, kink, upper))
    outside = torch.where(priced, levels - piece, 0.0)
    outside = outside * (outside.abs() > _TOLERANCE)
    status = status + torch.where(shortest > 1, outside, beyond * (reach <= shortest)).sign()
    prices = torch.lerp(prices, allowed + beyond * blocked, shortest.clamp(max=1))
    prices = torch.where(priced, prices, prices.clamp(low, high))
    prices = prices * ~(is_group & (status == 0))

    rest = torch.where(side > 0, upper, torch.where(side < 0, lower, kink))
    errors = torch.where(priced, outside, levels - rest).abs_().amax(1)
    unpaid = 1 + rates.paid(levels - anchor).sum(1) - inflation[:, 0]
    same_pieces = ((kink > lower) == can_sell) & ((kink < upper) == can_buy)
    done = (shortest[:, 0] > 1) & (errors.maximum(unpaid.abs()) <= _TOLERANCE)
    done &= (same_pieces | is_group | ((prices.abs() <= penalties) & (side == 0))).all(1)
    return points._replace(status=status, prices=prices, inflation=inflation), levels, done
