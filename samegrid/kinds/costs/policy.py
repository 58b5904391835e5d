"""The policy with costs. A network sets up the trading program, whose solution is the trade."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.kinds.costs.perceptron import OUTPUT_LIMIT, OUTPUT_SCALE, AssetPerceptron
from samegrid.kinds.costs.ranges import ranges_in
from samegrid.kinds.costs.risk import solve_within_risk
from samegrid.model.holdings import CostRates, closing_rates, cost_rates
from samegrid.model.market import dot
from samegrid.model.problem import Problem
from samegrid.model.rows import under_limits_by_date
from samegrid.networks.base import StateNetwork, squashed
from samegrid.networks.graph import Graph
from samegrid.qp.projection import nearest

_OUTPUTS = 4  # for each asset: its aim, its band, its margin and its groups' margin
_NEARLY_FREE = 1e-4
_WIDEST_MARGIN = 4.0  # in one step's deviations of the level


class Terms(NamedTuple):
    """What the network hands to the program. Rates are yearly."""

    aim: Tensor  # the premium that the trade goes by, (N, n)
    penalties: Tensor  # the cost, spread over the time that the trade will last, (N, n)
    floors: Tensor  # where trades stop short of the limits, (N, n + m)
    ceilings: Tensor


class TradeDecision(NamedTuple):
    holdings: Tensor  # (N, n)
    weights: Tensor  # (N, n)
    prices: Tensor  # the program's, (N, n + m)
    penalties: Tensor  # (N, n)
    risk_prices: Tensor  # the multipliers of the limits on risk, (N, k)


class TradingPolicy(StateNetwork):
    """Always within the limits, and leaves an asset exactly alone inside its no-trade band.

    The network does not see the holdings. So the program is the same after a trade as before it,
    and its solution asks for no further trade. Proof: docs/costs.md, "The policy".
    """

    kind = "no-trade region"
    bands: Tensor  # the half-width of each asset's no-trade band in premium, for small costs
    least_unit: Tensor  # of premium, where the costs give none
    holding_time: Tensor  # how long a typical asset's trade lasts, far from the horizon
    interior: Tensor  # levels within each period's limits, which no floor or ceiling may exclude
    typical: Tensor  # the weights at which the network reads the market
    closing: Tensor

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        super().__init__(problem, width, depth, 0)
        assets, count = len(problem.market.assets), len(problem.market.predictors)
        levels = len(problem.periods) * len(ranges_in(problem, 0, torch.device("cpu")).lower)
        self.perceptron = AssetPerceptron(assets, 6 + count, 7 + count, width, depth, _OUTPUTS)
        for name, size in (("bands", assets), ("least_unit", 1), ("holding_time", 1)):
            self.register_buffer(name, torch.ones(size, dtype=torch.float64))
        self.register_buffer("interior", torch.zeros(levels, dtype=torch.float64))
        self.register_buffer("typical", torch.zeros(assets, dtype=torch.float64))
        self.register_buffer("closing", closing_rates(problem), persistent=False)

    @torch.no_grad()
    def forward(self, time: Tensor, wealth: Tensor, predictors: Tensor, holdings: Tensor) -> Tensor:
        def weights(_: object, own: Tensor | slice) -> Tensor:
            features = MarketFeatures.of(self.problem, time[own], predictors[own])
            return self.decide(features, holdings[own]).weights

        return under_limits_by_date(self.problem, time, weights)

    @torch.no_grad()
    def decide(
        self, features: MarketFeatures, holdings: Tensor, quick: bool = False
    ) -> TradeDecision:
        """The states share their limits. ``quick`` serves training: the network then runs in
        float32, and a few trades are inexact."""
        if quick:
            rough = self.terms(features.in_single_precision(), holdings.float())
            terms = Terms(*(part.double() for part in rough))
        else:
            terms = self.terms(features, holdings)
        problem, ranges = self.problem, features.ranges
        interior = self.interior.view(len(problem.periods), -1)[features.period]
        floors = terms.floors.clamp(ranges.lower, interior.maximum(ranges.lower))
        ceilings = terms.ceilings.clamp(interior, ranges.upper)
        (weights, prices, solved), risk_prices = solve_within_risk(
            features, ranges, terms.aim, terms.penalties, holdings, self.costs(holdings),
            (floors, ceilings), quick,
        )  # fmt: skip
        if not solved.all():  # rounding made the solver cycle
            time, rest = problem.horizon - features.left[~solved, 0], weights[~solved]
            weights[~solved] = nearest(problem, time, features.predictors[~solved], rest)
        return TradeDecision(holdings, weights, prices, terms.penalties, risk_prices)

    def costs(self, like: Tensor) -> CostRates:
        return cost_rates(self.problem, like.device, like.dtype)

    def terms(self, features: MarketFeatures, holdings: Tensor) -> Terms:
        dtype, premium = holdings.dtype, features.coefficients.premium
        ranges = features.ranges.to(dtype)
        band, unit = self.scales(features)
        aim, widening, margin, group_margin = self._by_asset(features, self.seen(holdings), unit)
        members = ranges.groups.abs()
        margins = torch.cat([margin, group_margin @ members.T / members.sum(1)], dim=1)
        margins = _WIDEST_MARGIN * torch.sigmoid(margins - 2) * self.step_deviations(features)
        lower, upper = ranges.lower, ranges.upper
        return Terms(
            premium
            - (self.closing.to(dtype) + self.costs(premium).middle) / features.left
            + unit * aim,
            band * (0.5 * widening).clamp(-5, 3).exp(),
            lower + margins * _mobility(lower),
            upper - margins * _mobility(upper),
        )

    def _by_asset(self, features: MarketFeatures, seen: Tensor, unit: Tensor) -> Tensor:
        """The network's outputs, (outputs, N, n)."""
        if self.body is None:
            own, shared = self.figures(features, seen, unit)
            outputs: Tensor = self.perceptron(squashed(own), squashed(shared), seen)
            return outputs
        time = self.problem.horizon - features.left[:, 0].double()
        outputs = self.outputs(squashed(self.inputs(time, features.predictors.double())))
        outputs = (OUTPUT_SCALE * outputs).clamp(-OUTPUT_LIMIT, OUTPUT_LIMIT)
        return outputs.to(seen.dtype).unflatten(1, (_OUTPUTS, -1)).transpose(0, 1)

    def set_body(self, body: Graph) -> None:
        """A user's network of time and the predictors takes the perceptron's place."""
        self._modules.pop("perceptron", None)
        self.biases = nn.ParameterList([self.bands.new_zeros(_OUTPUTS * len(self.bands))])
        super().set_body(body)

    def seen(self, holdings: Tensor) -> Tensor:
        return self.typical.to(holdings.dtype).expand_as(holdings)

    def scales(self, features: MarketFeatures) -> tuple[Tensor, Tensor]:
        """Each asset's band at this date (N, n), and a unit of premium for all of them (N, 1)."""
        dtype = features.left.dtype
        band = self.bands.to(dtype).maximum(self.costs(features.left).half / features.left)
        return band, self.unit(band)

    def unit(self, band: Tensor) -> Tensor:
        """A geometric mean, so that one dear asset does not coarsen the others."""
        return (band + self.least_unit.to(band.dtype)).log().mean(1, keepdim=True).exp()

    def durations(self, like: Tensor) -> Tensor:
        """How long each asset's trades last, over ``holding_time``: all 1 for equal costs."""
        usual, horizon = self.holding_time.to(like.dtype), self.problem.horizon
        own = (usual * relative_durations(self.costs(like))).clamp(
            self.problem.step_length, horizon
        )
        return own / usual.clamp(max=horizon)

    def step_deviations(self, features: MarketFeatures) -> Tensor:
        """The deviation of one step's return, for each asset and for each group's members."""
        own = features.coefficients.loadings.norm(dim=-1) * math.sqrt(self.problem.step_length)
        members = features.ranges.groups.abs().to(own.dtype)
        return torch.cat([own, own @ members.T / members.sum(1)], dim=-1)

    def figures(
        self, features: MarketFeatures, weights: Tensor, unit: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The inputs that describe each asset (·, N, n) and each path (N, ·) at these weights."""
        problem, left, dtype = self.problem, features.left, weights.dtype
        upper = features.ranges.upper[..., : weights.shape[1]]
        flow, total = features.flow(weights) / unit, weights.sum(1, keepdim=True)
        level = dot(flow, weights)[:, None]
        lasting = self.holding_time.to(dtype) / problem.step_length
        own = torch.stack(
            [
                flow - level,
                0.5 * features.coefficients.premium / unit,
                3 * weights.clamp(min=0).sqrt() - 1,
                1 / (1 + 100 * weights.abs()),
                1 / (1 + 30 * (upper.to(dtype) - weights).abs()),
                (features.trend - dot(features.trend, weights)[:, None]) * (lasting / unit),
            ]
        )
        responses = features.responses * (lasting.sqrt() / unit)
        share = (left - problem.step_length).clamp(min=0) / problem.horizon
        shared = [
            2 * share.sqrt() - 1,
            2 * share - 1,
            2 * problem.step_length / left,
            2 * total - 1,
            1 / (1 + 50 * (1 - total).abs()),
            level,
            flow.amax(1, keepdim=True) - level,
            (features.predictors - self.centre.to(dtype)) / self.spread.to(dtype),
        ]
        return torch.cat([own, responses]), torch.cat(shared, dim=1)


def relative_durations(costs: CostRates) -> Tensor:
    """For small costs a trade lasts as the cost to the power 2/3. The geometric mean is 1."""
    logs = (costs.half + _NEARLY_FREE).log()
    return (2 / 3 * (logs - logs.mean())).exp()


def _mobility(level: Tensor) -> Tensor:
    """How far a weight at this level moves for a return of 1."""
    return (level.abs() * (1 - level.abs())).clamp(min=0)
