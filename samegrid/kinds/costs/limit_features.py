"""Where the companion's weights stand: which limits are near, and how the weights will drift."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from samegrid.kinds.costs.cuts import Cuts
from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.kinds.costs.ramps import Directions
from samegrid.kinds.costs.ranges import Ranges, ranges_in
from samegrid.model.market import apply
from samegrid.model.problem import Problem

_DRIFTING_GROUPS, _PRICED_GROUPS = 2, 8
_TIGHT = 2e-6
_OPEN = 1e3


def drifting_groups(problem: Problem) -> int:
    """How many groups' drifts the ramps may follow. The total drifts as the portfolio does."""
    groups = ranges_in(problem, 0, torch.device("cpu")).groups
    on_risk = sum(norm.on_risk for norm in problem.constraints.norms)
    return min(_DRIFTING_GROUPS, int((groups != 1).any(1).sum())) + on_risk


@dataclass(frozen=True)
class LimitFeatures:
    directions: Directions  # shared: the predictors, the portfolio, the factors, the near groups
    drifts: Tensor  # the deviation of each factor's exposure over a step, (N, factors)
    own_drift: Tensor  # that of each weight, (N, n)
    near_limit: Tensor  # up to 1 at a cap and down to -1 at a floor, (N, n)
    near_groups: Tensor  # the same for each drifting group, times its row, (groups, N, n)
    group_sides: Tensor  # the sign of the nearer end, (groups, N, 1)
    at_floor: Tensor  # 1 or 0, (N, n)
    at_cap: Tensor

    @classmethod
    def of(
        cls, features: MarketFeatures, weights: Tensor, factors: Tensor, cuts: Cuts
    ) -> "LimitFeatures":
        problem, now, n = features.problem, features.coefficients, weights.shape[1]
        ranges = features.ranges.to(weights.dtype)
        root, count = math.sqrt(problem.step_length), features.predictors.shape[1]
        levels = ranges.levels(weights)
        below, above = levels - ranges.lower, ranges.upper - levels
        slack, sides = below.minimum(above).clamp(min=0), (below - above).sign()
        chosen = (
            slack[:, n:]
            .masked_fill((ranges.groups == 1).all(1), _OPEN)
            .topk(drifting_groups(problem) - cuts.rows.shape[1], dim=1, largest=False)
        )
        rows = torch.cat([factors.expand(len(weights), -1, -1), ranges.groups[chosen.indices]], 1)
        rows = torch.cat([rows, cuts.rows], dim=1)
        held = rows * weights[:, None]
        moves = (held - held.sum(2, keepdim=True) * weights[:, None]) @ now.loadings
        drifts = root * moves.norm(dim=2)
        exposure = apply(now.loadings.mT, weights)
        signals = [part.expand(len(weights), -1, -1) for part in (now.traded, now.orthogonal)]
        traded = pad(torch.cat([exposure[:, None], moves], dim=1), (0, count))
        shared = torch.cat([torch.cat(signals, dim=2), traded], dim=1)
        directions = Directions(now.loadings, exposure, normalize(shared, dim=2, eps=1e-6))
        own_drift = root * weights * directions.own_squares.clamp(min=0).sqrt()
        nearness = _nearness(torch.cat([chosen.values, cuts.slack], 1), drifts[:, len(factors) :])
        return cls(
            directions,
            drifts[:, : len(factors)],
            own_drift,
            sides[:, :n] * _nearness(slack[:, :n], own_drift),
            (nearness[:, :, None] * rows[:, len(factors) :]).transpose(0, 1),
            pad(sides[:, n:].gather(1, chosen.indices), (0, cuts.rows.shape[1]), value=1).T[
                :, :, None
            ],
            (below[:, :n] < _TIGHT).to(weights.dtype),
            (above[:, :n] < _TIGHT).to(weights.dtype),
        )


def _nearness(slack: Tensor, drift: Tensor) -> Tensor:
    return 2 * drift / (2 * drift + slack + 1e-6)


@dataclass(frozen=True)
class NearestGroups:
    """The groups that may carry a price, nearest first, and then the limits on risk."""

    index: Tensor  # of the groups alone
    rows: Tensor  # (N, k, n)
    levels: Tensor  # (N, k)
    least: Tensor  # the range of each price: zero for a slack group, (N, k)
    most: Tensor

    @classmethod
    def of(cls, ranges: Ranges, weights: Tensor, cuts: Cuts) -> "NearestGroups":
        n, levels = ranges.assets, weights @ ranges.groups.T
        below, above = levels - ranges.lower[..., n:], ranges.upper[..., n:] - levels
        count = min(_PRICED_GROUPS, len(ranges.groups))
        index = below.minimum(above).topk(count, dim=1, largest=False).indices
        least, most = ((side.gather(1, index) < _TIGHT).to(levels.dtype) for side in (below, above))
        rows = torch.cat([ranges.groups[index], cuts.rows], dim=1)
        least = pad(least, (0, cuts.rows.shape[1]))
        most = torch.cat([most, (cuts.slack < _TIGHT) | (cuts.prices > 0)], dim=1)
        return cls(index, rows, apply(rows, weights), -least, most)
