"""The limits on risk as the networks see them: tangents at the companion's weights.

With the curvature that their multipliers add, the tangents stand in for the limits in the quick
programs of training. They affect tightness only.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.kinds.costs.ranges import Ranges
from samegrid.kinds.costs.splitting import split
from samegrid.model.market import apply, dot


class Cuts(NamedTuple):
    """``rows·(π - weights) ≤ slack``, for k limits on risk. Most problems have none."""

    weights: Tensor  # (N, n)
    rows: Tensor  # with a largest coefficient of 1, (N, k, n)
    slack: Tensor  # (N, k)
    prices: Tensor  # the companion's yearly multipliers, (N, k)
    stiffness: Tensor  # the factor by which those raise the Hessian, (N, 1)

    @classmethod
    def of(cls, features: MarketFeatures, weights: Tensor, multipliers: Tensor) -> "Cuts":
        if not features.problem.constraints.limits_risk:
            ones = torch.ones_like(weights[:, :1])
            return cls(weights, weights[:, None][:, :0], multipliers, multipliers, ones)
        sets = features.problem.periods.values()
        on_risk = [[norm for norm in own.norms if norm.on_risk] for own in sets]
        limits = weights.new_tensor([[norm.limit for norm in own] for own in on_risk])
        centres = weights.new_tensor([[norm.centre.tolist() for norm in own] for own in on_risk])
        limits, active = limits[features.period], weights[:, None] - centres[features.period]
        normals = active @ features.coefficients.covariance
        risk = dot(normals, active).clamp(min=1e-14).sqrt()
        sizes = (normals.abs().amax(2) / risk).clamp(min=1e-7)
        return cls(
            weights,
            normals / (risk * sizes)[:, :, None],
            (limits - risk).clamp(min=0) / sizes,
            multipliers * sizes,
            1 + (multipliers / limits).sum(1, keepdim=True) / features.problem.risk_aversion,
        )

    def at(self, part: slice) -> "Cuts":
        return Cuts(*(values[part] for values in self))

    @property
    def distortion(self) -> Tensor:
        """What the companion's multipliers take off each asset's premium, (N, n)."""
        return (self.prices[:, :, None] * self.rows).sum(1)

    def split(
        self,
        ranges: Ranges,
        hessian: Tensor,
        linear: Tensor,
        rounds: int,
        holdings: Tensor | None,
        costs: Tensor | None,
        start: tuple[Tensor, Tensor],
    ) -> tuple[Tensor, Tensor, Tensor | float]:
        """As `splitting.split`, and what the limits on risk charge for the move, (N,)."""
        if not self.rows.shape[1]:
            return *split(ranges, hessian, linear, rounds, holdings, costs, start), 0.0
        # A stiffer Hessian about the companion is the same as smaller terms.
        linear = torch.lerp(apply(hessian, self.weights), linear, 1 / self.stiffness)
        costs = None if costs is None else costs / self.stiffness
        holder = _Holder(self.rows, dot(self.rows, self.weights[:, None]) + self.slack)
        start = start[0], start[1] / self.stiffness
        levels, prices = split(ranges, hessian, linear, rounds, holdings, costs, start, holder)
        move = levels[:, : ranges.assets] - self.weights
        excess = apply(self.rows, move) - self.slack
        charge = dot(self.stiffness * torch.stack(holder.prices, dim=1), excess)
        charge += 0.5 * (self.stiffness[:, 0] - 1) * dot(move, apply(hessian, move))
        return levels, prices * self.stiffness, charge


class _Holder:
    """Keeps a splitting's quadratic step inside the cuts, by one sweep over them a round."""

    def __init__(self, rows: Tensor, limits: Tensor) -> None:
        self.rows, self.limits = rows, limits.unbind(1)
        self.prices = [torch.zeros_like(limit) for limit in self.limits]
        self.ways: list[Tensor] = []
        self.reaches: list[Tensor] = []

    def __call__(self, levels: Tensor, response: Tensor) -> Tensor:
        """What to take off the step's ``levels``, given their ``response`` to the linear term."""
        n, rows = self.rows.shape[2], self.rows.unbind(1)
        if not self.ways:
            self.ways = list((self.rows @ response).unbind(1))
            pairs = zip(rows, self.ways, strict=True)
            self.reaches = [dot(row, way[:, :n]).clamp_(min=1e-12) for row, way in pairs]
        taken = [price[:, None] * way for price, way in zip(self.prices, self.ways, strict=True)]
        for cut, row in enumerate(rows):
            excess = dot(row, (levels - sum(taken))[:, :n]) - self.limits[cut]
            self.prices[cut] = self.prices[cut].addcdiv(excess, self.reaches[cut]).clamp_(min=0)
            taken[cut] = self.prices[cut][:, None] * self.ways[cut]
        return sum(taken[1:], taken[0])
