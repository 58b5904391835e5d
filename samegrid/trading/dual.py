"""The dual's networks. They propose; ``deflator`` makes any proposal exactly feasible."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from samegrid.model.market import apply, dot
from samegrid.model.problem import Problem
from samegrid.networks.base import StateNetwork
from samegrid.trading.cuts import Cuts
from samegrid.trading.hedge import ValueMove
from samegrid.trading.outlook import Outlook
from samegrid.trading.perceptron import AssetPerceptron, squashed
from samegrid.trading.policy import Decision, TradingPolicy
from samegrid.trading.portfolio import trade
from samegrid.trading.ramps import Ramps
from samegrid.trading.ranges import Ranges, ranges_of
from samegrid.trading.steering import Steering, saturated
from samegrid.trading.surroundings import NearestGroups, Surroundings, drifting_groups

RAMPS = 2
_FACTORS = 2
_LOWEST_LEVEL = 0.02
_REVIEW_ROUNDS = 30


class TradingDual(StateNetwork):
    """Holds its companion policy, beside whose weights it runs whatever policy is under audit."""

    kind = "trading"
    factors: Tensor  # the leading eigenvectors of Σ, times their deviations, (factors, n)
    value_unit: Tensor  # how far one step's predictors move the log certainty equivalent

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        n, d = len(problem.market.assets), len(problem.market.predictors)
        super().__init__(problem, width, depth, max(1, 2 * d + d * d), extra_inputs=1 + d)
        self.companion = TradingPolicy(problem, width, depth)
        factors = min(_FACTORS, n - 1)
        directions = 2 + d + factors + drifting_groups(problem)
        self._sizes = [directions * RAMPS, RAMPS, RAMPS, RAMPS, 2, d, 4]
        self.perceptron = AssetPerceptron(n, 13 + d, 8 + d, width, depth, sum(self._sizes))
        self.register_buffer("factors", torch.zeros(factors, n, dtype=torch.float64))
        self.register_buffer("value_unit", torch.zeros(1, dtype=torch.float64))

    def propose(self, outlook: Outlook, decision: Decision) -> "Proposal":
        """In float32, which is enough for values that need not be right."""
        outlook, decision = outlook.in_single_precision(), Decision(*(x.float() for x in decision))
        companion, weights, n = self.companion, decision.weights, decision.weights.shape[1]
        ranges = ranges_of(self.problem.constraints, weights.device).to(weights.dtype)
        cuts = Cuts.of(outlook, weights, decision.risk_prices)
        around = Surroundings.of(outlook, weights, self.factors.float(), cuts)
        _, unit = companion.scales(outlook)
        band = decision.penalties + 0.01 * unit
        distortion, place = decision.prices[:, n:] @ ranges.groups, decision.prices[:, :n] / band
        distortion = distortion + cuts.distortion
        own, shared = companion.figures(outlook, weights, unit)
        extra = [
            place.clamp(-1, 1),
            place,
            (outlook.flow(weights) - distortion) / unit,
            (10 * (weights - decision.holdings) / (weights + 0.05)).clamp(-1, 1),
            2 * around.near_limit,
            2 * (around.near_groups * around.group_sides).sum(0),
            band / unit,
        ]
        shared = torch.cat([shared, distortion.mean(1, keepdim=True) / unit], dim=1)
        outputs = self.perceptron(
            squashed(torch.cat([own, torch.stack(extra)])), squashed(shared), weights
        )
        slopes, offsets, sharpness, shares, ends, hedges, rest = outputs.split(self._sizes)

        first, units = self._first_slopes(outlook, weights, around, band)
        spacing = torch.linspace(-0.3, 0.3, RAMPS, device=weights.device)[:, None, None]
        sharpness = (0.5 * sharpness + spacing).clamp(max=3).exp()
        top, bottom = _InsideBand.apply(1.1 + 0.5 * ends)
        width = companion.costs.float() * (0.5 - 0.5 * outlook.is_last)
        ramps = Ramps(
            around.directions,
            sharpness
            * torch.addcmul(first[:, None], units[:, None], slopes.unflatten(0, (-1, RAMPS))),
            sharpness * (offsets + 0.8 * place.clamp(-2, 2)),
            _softmax(shares),
            width * (top - bottom) - companion.closing.float() * outlook.is_last,
            width * (top + bottom),
        )
        inputs = [shared[:, :2], shared[:, 7:-1], shared[:, 3:4], (own[6:] * weights).sum(2).T]
        value = self.outputs(squashed(torch.cat(inputs, dim=1)).double()).float().clamp(-30, 30)
        left = (outlook.left - self.problem.step_length).clamp(min=0) / self.problem.horizon
        value = value * (self.value_unit.float() * left.sqrt())
        held = (hedges * (weights * 2 * width)).sum(2).T
        return Proposal(
            self, outlook, decision, ranges, cuts, around, ramps, value, 0.3 * held, *rest
        )

    def _first_slopes(
        self, outlook: Outlook, weights: Tensor, around: Surroundings, band: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The slopes if the spread were the flow over the band, and a unit to correct each by."""
        gamma, factors = self.problem.risk_aversion, self.factors.float()
        invested = (weights.sum(1, keepdim=True) > 1 - 1e-5) * weights
        responses = outlook.responses - (outlook.responses * invested).sum(2, keepdim=True)
        specific = outlook.hessian.diagonal(dim1=-2, dim2=-1) - gamma * factors.square().sum(0)
        # The own direction is not of unit length.
        length = around.directions.own_squares.clamp(min=1e-6).sqrt()
        near = around.near_limit.abs()
        own = -(specific.clamp(min=0) * around.own_drift / band + near.square()) / length
        common = -gamma * around.drifts.T[:, :, None] * factors[:, None] / band
        first = [own[None], responses / band, torch.zeros_like(own)[None], common]
        plain = own.new_full((len(responses) + 1 + len(factors), 1, 1), 0.3).expand(-1, *own.shape)
        units = [((0.3 + 2 * near) / length)[None], plain, 2 * around.near_groups]
        return torch.cat([*first, -0.5 * around.near_groups]), torch.cat(units)


class _InsideBand(torch.autograd.Function):
    """Keeps a ramp's level at most 1. The gradient passes a little way beyond, so that a
    level can come back inside, or settle safely outside."""

    @staticmethod
    def forward(context: Any, level: Tensor) -> Tensor:
        context.save_for_backward(level)
        return level.clamp(_LOWEST_LEVEL, 1)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        (level,), (gradient,) = context.saved_tensors, gradients
        beyond = level - level.clamp(_LOWEST_LEVEL, 1.4)
        return gradient * (beyond * gradient >= 0)


def _softmax(logits: Tensor) -> Tensor:
    weights = logits.exp()
    return weights / weights.sum(0)


@dataclass(frozen=True)
class Proposal:
    """All that the networks say at some states, before today's shadow spread is known."""

    dual: TradingDual
    outlook: Outlook
    decision: Decision
    ranges: Ranges
    cuts: Cuts
    around: Surroundings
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
    def next_spread(self) -> Tensor:
        """t, if the ramps are not shifted."""
        return self.ramps.middle + self.ramps.half * self._mean[0]

    @cached_property
    def value_move(self) -> ValueMove:
        problem, weights, d = self.dual.problem, self.decision.weights, self.held_slopes.shape[1]
        gain = problem.step_length * self.outlook.flow(weights) + self.next_spread.detach()
        worth = weights * (1 + gain) / (1 + dot(weights, gain))[:, None]
        loadings = math.sqrt(problem.step_length) * self.outlook.coefficients.loadings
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
            slopes = (ramps.slopes * unclipped).sum(1) * (move.weights * ramps.half)
            wealth = pad(apply(move.loadings.mT, move.weights), (0, self.held_slopes.shape[1]))
            return move.tilt - wealth - ramps.directions.combined(slopes)

    @cached_property
    def excess_return(self) -> Tensor:
        """Each asset's log mean excess return under that deflator, (N, n)."""
        now, h = self.outlook.coefficients, self.dual.problem.step_length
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
        return (self.dual.problem.step_length * own).clamp(self.groups.least, self.groups.most)

    @cached_property
    def steering(self) -> Steering:
        groups, around, ramps, prices = self.groups, self.around, self.ramps, self.group_prices
        # A price on a limit also deflates wealth, by g·μ.
        rows = groups.rows + groups.levels[:, :, None] * self.next_spread.detach()[:, None]
        attention = (self.attention - 7 * around.at_floor.maximum(around.at_cap)).clamp(max=5).exp()
        tight = groups.rows * groups.most.maximum(-groups.least)[:, :, None]
        weighted = tight * attention[:, None]
        ridge = 0.01 * torch.eye(rows.shape[1], device=rows.device)
        system = weighted @ tight.mT + ridge
        solved = weighted / system if rows.shape[1] == 1 else torch.linalg.solve(system, weighted)
        position = saturated(self._mean[0])
        width = 0.3 + (ramps.shares * ramps.deviations).sum(0)
        reach = (1 - position.square()) / (ramps.sensitivity() + 0.003 / width)
        lasting = self.outlook.left.minimum(2 * self.dual.companion.holding_time.float())
        odds = (lasting / self.dual.problem.step_length - 0.9).log()
        per_cost = 1 / ramps.half.clamp(min=1e-9)
        return Steering(
            self.gain(self.next_spread) - (prices[:, :, None] * rows).sum(1),
            rows,
            -solved,
            groups.least - prices,
            groups.most - prices,
            per_cost * torch.sigmoid(2 * self.raising + odds - 4 * around.at_floor),
            per_cost * torch.sigmoid(2 * self.lowering + odds - 3 * around.at_cap),
            position,
            reach,
        )

    def coordinates(self, shocks: Tensor) -> Tensor:
        """The ramps' view of ``shocks``, if the deflator's law had the mean ``shock_mean``."""
        directions, root = self.ramps.directions, math.sqrt(self.dual.problem.step_length)
        return directions.along(shocks - self.shock_mean) - root * directions.with_assets

    @cached_property
    def inflated_holdings(self) -> Tensor:
        """x/φ: the weights that would mean no trade, (N, n)."""
        holdings, weights = self.decision.holdings, self.decision.weights
        return holdings / trade(weights, holdings, self.dual.companion.costs.float()).kept[:, None]

    @torch.no_grad()
    def review(self, next_spread: Tensor, part: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The levels after a better trade, given the next spread's mean; and today's spread."""
        companion, ranges, hessian = self.dual.companion, self.ranges, self.outlook.hessian
        weights, prices, cuts = (
            self.decision.weights[part],
            self.decision.prices[part],
            self.cuts.at(part),
        )
        n, costs = ranges.assets, companion.costs.float()
        hessian = hessian if hessian.ndim == 2 else hessian[part]
        time = self.outlook.left[part].minimum(companion.holding_time.float())
        discount = dot(self.group_prices, self.groups.levels)[:, None]
        gain = (self.gain(next_spread) - next_spread * discount)[part]
        held = self.inflated_holdings[part]
        prices = self.dual.problem.step_length * prices[:, n:]
        own = gain - prices @ ranges.groups - self.dual.problem.step_length * cuts.distortion
        start = ranges.levels(weights), torch.cat([own, prices], 1) / time
        linear, rounds = apply(hessian, weights) + gain / time, _REVIEW_ROUNDS if n > 1 else 10
        levels, prices, _ = cuts.split(ranges, hessian, linear, rounds, held, costs / time, start)
        moves = torch.nn.functional.softshrink(levels[:, :n] - held, 1e-6)
        return levels, (time * prices[:, :n] + 1e3 * moves).clamp(-costs, costs)
