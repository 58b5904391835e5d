"""The companion's training paths, with all dates in one batch."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks, joined_stream
from samegrid.jobs import progress
from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.kinds.costs.policy import TradeDecision, TradingPolicy
from samegrid.model.holdings import HeldPortfolio, trade
from samegrid.model.market import apply
from samegrid.model.state import State, StepShocks

_EXPLORATION = 0.6
_OTHER_HOLDINGS = 0.125


class Paths(NamedTuple):
    """Each part is (dates, paths, ...)."""

    time: Tensor
    predictors: Tensor
    holdings: Tensor
    weights: Tensor
    prices: Tensor
    penalties: Tensor
    risk_prices: Tensor
    amounts: Tensor  # Δ
    shocks: Tensor
    log_growth: Tensor  # the last date's includes any liquidation
    from_today: Tensor  # whether the path starts from today's holdings

    def split(self, paths: int) -> list["Paths"]:
        return [Paths(*run) for run in zip(*(part.split(paths, 1) for part in self), strict=True)]

    def flat(self) -> "Paths":
        return Paths(*(part.flatten(0, 1) for part in self))

    @property
    def decision(self) -> TradeDecision:
        return TradeDecision(
            self.holdings, self.weights, self.prices, self.penalties, self.risk_prices
        )


@torch.no_grad()
def simulate(policy: TradingPolicy, runs: Sequence[Shocks], improving: bool = False) -> Paths:
    """Most paths are shifted to where the utility lies; no loss here needs a likelihood ratio.

    Half of the paths get a random drift of their predictors, so that the networks see more than
    today's likely futures. While the policy is ``improving``, a few start from other holdings.
    """
    problem, device = policy.problem, runs[0].device
    n, root = len(problem.market.assets), math.sqrt(problem.step_length)
    width = n + len(problem.market.predictors)
    uniforms, noises = joined_stream(runs, problem.steps + 1, width)
    uniforms = uniforms[:, None]
    state = State.today(problem, len(uniforms), device)
    portfolio, extra = HeldPortfolio.starting_at(state), next(noises)
    push = extra[:, n:] * (uniforms > 0.5) * (_EXPLORATION * root / policy.spread)
    elsewhere = (uniforms < _OTHER_HOLDINGS) & improving
    shares = torch.softmax(2 * extra[:, :n], dim=1) * (1.3 * uniforms / _OTHER_HOLDINGS).clamp(
        max=1
    )
    portfolio = portfolio._replace(holdings=torch.where(elsewhere, shares, portfolio.holdings))
    shift_scale = root * problem.utility.weight_power * (8 * uniforms % 1 > 0.25).double()
    columns = []
    for noise in noises:
        now = state.coefficients
        features = MarketFeatures.of(problem, state.time, state.predictors)
        decision = policy.decide(features, portfolio.holdings, quick=improving)
        made = trade(decision.weights, portfolio.holdings, policy.costs(noise))
        traded = noise[:, :n] + shift_scale * apply(now.loadings.mT, made.weights)
        traded += apply(now.traded.mT, push)
        untraded = noise[:, n:] + apply(now.orthogonal.mT, push)
        after = portfolio.after(state, made, StepShocks(traded, untraded))
        progress.simulated(len(noise), width)
        reached = after.final_log_wealth(problem) if state.is_last else after.log_wealth
        columns.append(
            (state.time, state.predictors, *decision, made.amounts,
             torch.cat([traded, untraded], dim=1), reached - portfolio.log_wealth, ~elsewhere[:, 0])
        )  # fmt: skip
        state, portfolio = state.after(traded, untraded), after
    return Paths(*(torch.stack(column) for column in zip(*columns, strict=True)))
