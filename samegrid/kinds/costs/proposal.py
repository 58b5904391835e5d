"""What the dual's networks say on a batch of states, and what follows from it."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from samegrid.kinds.costs.cuts import Cuts
from samegrid.kinds.costs.hedge import ValueMove
from samegrid.kinds.costs.limit_features import LimitFeatures, NearestGroups
from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.kinds.costs.policy import TradeDecision, TradingPolicy
from samegrid.kinds.costs.ramps import Ramps
from samegrid.kinds.costs.ranges import Ranges
from samegrid.kinds.costs.spread_correction import SpreadCorrection, saturated
from samegrid.model.holdings import trade
from samegrid.model.market import apply, dot

_REVIEW_ROUNDS = 30


@dataclass(frozen=True)
class Proposal:
    """All that the networks say at some states, before today's shadow spread is known."""

    companion: TradingPolicy
    features: MarketFeatures
    decision: TradeDecision
    ranges: Ranges
    cuts: Cuts
    limit_features: LimitFeatures
    ramps: Ramps
    value_terms: Tensor
    held_slopes: Tensor
    bias: Tensor  # of the ramps' mean, as a forecast of the companion's next spread, (N, n)
    raising: Tensor
    lowering: Tensor
    attention: Tensor

    @cached_property
    def _mean(self) -> tuple[Tensor, Tensor]:
        return self.ramps.mean()

    @cached_property
    def durations(self) -> Tensor:
        return self.companion.durations(self.decision.weights)

    @cached_property
    def next_spread(self) -> Tensor:
        """t, if the ramps are not shifted."""
        return self.ramps.middle + self.ramps.half * self._mean[0]

    @cached_property
    def value_move(self) -> ValueMove:
        problem, weights, d = (
            self.features.problem,
            self.decision.weights,
            self.held_slopes.shape[1],
        )
        gain = problem.step_length * self.features.flow(weights) + self.next_spread.detach()
        worth = weights * (1 + gain) / (1 + dot(weights, gain))[:, None]
        loadings = math.sqrt(problem.step_length) * self.features.coefficients.loadings
        signals = self.ramps.directions.shared[:, :d]
        slopes, skew, curvature, _ = self.value_terms.tensor_split([d, 2 * d, 2 * d + d * d], 1)
        slope = ((slopes + self.held_slopes)[:, :, None] * signals).sum(1)
        return ValueMove(
            problem.utility.weight_power,
            slope + pad(apply(loadings.mT, worth), (0, d)),
            0.3 * curvature.reshape(len(weights), d, d),
            0.1 * skew,
            signals,
            worth,
            loadings,
        )

    @cached_property
    def shock_mean(self) -> Tensor:
        """The mean of ξ under a deflator that is the companion's marginal utility of cash."""
        move, ramps, unclipped = self.value_move, self.ramps, self._mean[1]
        with torch.no_grad():
            held = move.weights / (1 + self.next_spread)  # over the portfolio's shadow value
            slopes = (ramps.slopes * unclipped).sum(1) * (held * ramps.half)
            wealth = pad(apply(move.loadings.mT, move.weights), (0, self.held_slopes.shape[1]))
            return move.tilt - wealth - ramps.directions.combined(slopes)

    @cached_property
    def excess_return(self) -> Tensor:
        """Each asset's log mean excess return under that deflator, (N, n)."""
        now, h = self.features.coefficients, self.features.problem.step_length
        traded = self.shock_mean[:, : now.premium.shape[1]]
        return h * now.premium + math.sqrt(h) * apply(now.loadings, traded)

    def gain(self, next_spread: Tensor) -> Tensor:
        """What a little more of each asset is worth after the trade, in cash, less 1."""
        return torch.addcmul(next_spread, self.excess_return.expm1(), 1 + next_spread)

    @cached_property
    def groups(self) -> NearestGroups:
        return NearestGroups.of(self.ranges, self.decision.weights, self.cuts)

    @cached_property
    def group_prices(self) -> Tensor:
        """A first guess at the nearest groups' multipliers, from the companion's, (N, k)."""
        own = self.decision.prices[:, self.ranges.assets :].gather(1, self.groups.index)
        own = torch.cat([own, self.cuts.prices], dim=1)
        return (self.features.problem.step_length * own).clamp(self.groups.least, self.groups.most)

    @cached_property
    def spread_correction(self) -> SpreadCorrection:
        groups, limit_features, ramps, prices = (
            self.groups,
            self.limit_features,
            self.ramps,
            self.group_prices,
        )
        # A price on a limit also deflates wealth, by g·μ.
        rows = groups.rows + groups.levels[:, :, None] * self.next_spread.detach()[:, None]
        attention = (
            (self.attention - 7 * limit_features.at_floor.maximum(limit_features.at_cap))
            .clamp(max=5)
            .exp()
        )
        tight = groups.rows * groups.most.maximum(-groups.least)[:, :, None]
        weighted = tight * attention[:, None]
        ridge = 0.01 * torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
        system = weighted @ tight.mT + ridge
        solved = (
            weighted / system if rows.shape[1] == 1 else torch.linalg.solve_ex(system, weighted)[0]
        )
        position = saturated(self._mean[0])
        width = 0.3 + (ramps.shares * ramps.deviations).sum(0)
        reach = (1 - position.square()) / (ramps.sensitivity() + 0.003 / width)
        lasting = self.features.left.minimum(
            2 * self.companion.holding_time.float() * self.durations
        )
        odds = (lasting / self.features.problem.step_length - 0.9).log()
        per_cost = 1 / ramps.half.clamp(min=1e-9)
        return SpreadCorrection(
            self.gain(self.next_spread) - (prices[:, :, None] * rows).sum(1),
            rows,
            -solved,
            groups.least - prices,
            groups.most - prices,
            per_cost * torch.sigmoid(2 * self.raising + odds - 4 * limit_features.at_floor),
            per_cost * torch.sigmoid(2 * self.lowering + odds - 3 * limit_features.at_cap),
            position,
            position.atanh(),
            reach,
        )

    def coordinates(self, shocks: Tensor) -> Tensor:
        """The ramps' view of ``shocks``, if the deflator's law had the mean ``shock_mean``."""
        directions, root = self.ramps.directions, math.sqrt(self.features.problem.step_length)
        return directions.along(shocks - self.shock_mean) - root * directions.with_assets

    @cached_property
    def inflated_holdings(self) -> Tensor:
        """x/φ: the weights that would mean no trade, (N, n)."""
        holdings, weights = self.decision.holdings, self.decision.weights
        return holdings / trade(weights, holdings, self.companion.costs(weights)).kept[:, None]

    @torch.no_grad()
    def review(self, next_spread: Tensor, part: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The levels after a better trade, given the next spread's mean; and today's spread."""
        companion, ranges, hessian = self.companion, self.ranges.at(part), self.features.hessian
        weights, prices, cuts = (
            self.decision.weights[part],
            self.decision.prices[part],
            self.cuts.at(part),
        )
        n, costs = ranges.assets, companion.costs(weights)
        hessian = hessian if hessian.ndim == 2 else hessian[part]
        # Two assets' trades interact only while both last.
        hessian = hessian * self.durations.minimum(self.durations[:, None])
        time = self.features.left[part].minimum(companion.holding_time.float())
        discount = dot(self.group_prices, self.groups.levels)[:, None]
        gain = (self.gain(next_spread) - next_spread * discount)[part] - costs.middle
        held = self.inflated_holdings[part]
        prices = self.features.problem.step_length * prices[:, n:]
        own = gain - prices @ ranges.groups - self.features.problem.step_length * cuts.distortion
        start = ranges.levels(weights), torch.cat([own, prices], 1) / time
        linear, rounds = apply(hessian, weights) + gain / time, _REVIEW_ROUNDS if n > 1 else 10
        penalties = costs.half / time
        levels, prices, _ = cuts.split(ranges, hessian, linear, rounds, held, penalties, start)
        moves = torch.nn.functional.softshrink(levels[:, :n] - held, 1e-6)
        return levels, costs.within(costs.middle + time * prices[:, :n] + 1e3 * moves)
