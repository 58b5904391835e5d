"""The dual's networks. They propose; ``deflator`` makes any proposal exactly feasible."""

from typing import Any

import torch
from torch import Tensor, nn

from samegrid.kinds.costs.cuts import Cuts
from samegrid.kinds.costs.limit_features import LimitFeatures, drifting_groups
from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.kinds.costs.perceptron import AssetPerceptron
from samegrid.kinds.costs.policy import TradeDecision, TradingPolicy
from samegrid.kinds.costs.proposal import Proposal
from samegrid.kinds.costs.ramps import Ramps
from samegrid.model.problem import Problem
from samegrid.networks.base import StateNetwork, squashed
from samegrid.networks.graph import Graph

RAMPS = 2
_FACTORS = 2
_SHARPEST = 2.0  # in logs
_LOWEST_LEVEL = 0.02


class TradingDual(StateNetwork):
    """Holds its companion policy, beside whose weights it runs whatever policy is under audit."""

    kind = TradingPolicy.kind
    companion_type = TradingPolicy
    factors: Tensor  # the leading eigenvectors of Σ, times their deviations, (factors, n)
    value_unit: Tensor  # how far one step's predictors move the log certainty equivalent

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        n, d = len(problem.market.assets), len(problem.market.predictors)
        super().__init__(problem, width, depth, max(1, 2 * d + d * d), extra_inputs=1 + d)
        self.companion = self.companion_type(problem, width, depth)
        factors = min(_FACTORS, n - 1)
        directions = 2 + d + factors + drifting_groups(problem)
        self._sizes = [directions * RAMPS, RAMPS, RAMPS, RAMPS, 2, d, 4]
        self.perceptron = AssetPerceptron(n, 13 + d, 8 + d, width, depth, sum(self._sizes))
        self.register_buffer("factors", torch.zeros(factors, n, dtype=torch.float64))
        self.register_buffer("value_unit", torch.zeros(1, dtype=torch.float64))

    def adopt(self, network: nn.Module) -> None:
        """A user's network becomes the companion's, and so the policy's."""
        self.companion.adopt(network)

    def set_body(self, body: Graph) -> None:
        self.companion.set_body(body)

    def layout(self) -> dict[str, Any]:
        return self.companion.layout()

    def propose(self, features: MarketFeatures, decision: TradeDecision) -> Proposal:
        """In float32, which is enough for values that need not be right."""
        features, decision = (
            features.in_single_precision(),
            TradeDecision(*(x.float() for x in decision)),
        )
        companion, weights, n = self.companion, decision.weights, decision.weights.shape[1]
        ranges = features.ranges.to(weights.dtype)
        cuts = Cuts.of(features, weights, decision.risk_prices)
        limit_features = LimitFeatures.of(features, weights, self.factors.float(), cuts)
        _, unit = companion.scales(features)
        band = decision.penalties + 0.01 * unit
        distortion, place = decision.prices[:, n:] @ ranges.groups, decision.prices[:, :n] / band
        distortion = distortion + cuts.distortion
        own, shared = companion.figures(features, weights, unit)
        extra = [
            place.clamp(-1, 1),
            place,
            (features.flow(weights) - distortion) / unit,
            (10 * (weights - decision.holdings) / (weights + 0.05)).clamp(-1, 1),
            2 * limit_features.near_limit,
            2 * (limit_features.near_groups * limit_features.group_sides).sum(0),
            band / unit,
        ]
        shared = torch.cat([shared, distortion.mean(1, keepdim=True) / unit], dim=1)
        outputs = self.perceptron(
            squashed(torch.cat([own, torch.stack(extra)])), squashed(shared), weights
        )
        slopes, offsets, sharpness, shares, ends, hedges, rest = outputs.split(self._sizes)

        first, units = self._first_slopes(features, weights, limit_features, band)
        spacing = torch.linspace(-0.3, 0.3, RAMPS, dtype=unit.dtype, device=unit.device)
        spacing = spacing[:, None, None]
        sharpness = (_SHARPEST * torch.tanh((0.5 * sharpness + spacing) / _SHARPEST)).exp()
        top, bottom = _InsideBand.apply(1.1 + 0.5 * ends)
        costs = companion.costs(weights)
        width = costs.half * (0.5 - 0.5 * features.is_last)
        ramps = Ramps(
            limit_features.directions,
            sharpness
            * torch.addcmul(first[:, None], units[:, None], slopes.unflatten(0, (-1, RAMPS))),
            sharpness * (offsets + 0.8 * place.clamp(-2, 2)),
            _softmax(shares),
            width * (top - bottom)
            + costs.middle.lerp(-companion.closing.float(), features.is_last),
            width * (top + bottom),
        )
        inputs = [shared[:, :2], shared[:, 7:-1], shared[:, 3:4], (own[6:] * weights).sum(2).T]
        value = self.outputs(squashed(torch.cat(inputs, dim=1)).double()).float().clamp(-30, 30)
        left = (features.left - self.problem.step_length).clamp(min=0) / self.problem.horizon
        value = value * (self.value_unit.float() * left.sqrt())
        held = (hedges * (weights * 2 * width)).sum(2).T
        return Proposal(
            companion,
            features,
            decision,
            ranges,
            cuts,
            limit_features,
            ramps,
            value,
            0.3 * held,
            *rest,
        )

    def _first_slopes(
        self, features: MarketFeatures, weights: Tensor, limit_features: LimitFeatures, band: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The slopes if the spread were the flow over the band, and a unit to correct each by."""
        gamma, factors = self.problem.risk_aversion, self.factors.float()
        invested = (weights.sum(1, keepdim=True) > 1 - 1e-5) * weights
        responses = features.responses - (features.responses * invested).sum(2, keepdim=True)
        specific = features.hessian.diagonal(dim1=-2, dim2=-1) - gamma * factors.square().sum(0)
        # The own direction is not of unit length.
        length = limit_features.directions.own_squares.clamp(min=1e-6).sqrt()
        near = limit_features.near_limit.abs()
        own = -(specific.clamp(min=0) * limit_features.own_drift / band + near.square()) / length
        common = -gamma * limit_features.drifts.T[:, :, None] * factors[:, None] / band
        first = [own[None], responses / band, torch.zeros_like(own)[None], common]
        plain = own.new_full((len(responses) + 1 + len(factors), 1, 1), 0.3).expand(-1, *own.shape)
        units = [((0.3 + 2 * near) / length)[None], plain, 2 * limit_features.near_groups]
        return torch.cat([*first, -0.5 * limit_features.near_groups]), torch.cat(units)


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
