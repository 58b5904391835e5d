"""One step of the dual with costs, and what it charges any trade.

Proof: docs/costs.md, "The dual".
"""

from functools import cached_property

import torch
from torch import Tensor

from samegrid.engine.protocols import Charges, DualStep, Kind
from samegrid.kinds.costs.deflator import DeflatorStep, first_spread
from samegrid.kinds.costs.dual import TradingDual
from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.model.constraints import Array
from samegrid.model.holdings import HeldPortfolio, Trade, cost_rates
from samegrid.model.market import apply, dot
from samegrid.model.problem import Problem
from samegrid.model.state import State, StepShocks


class CostsStep(DualStep[Trade]):
    """The dual runs beside its companion's holdings, and carries the shadow spread s along."""

    def __init__(
        self,
        network: TradingDual,
        state: State,
        portfolio: HeldPortfolio,
        before: "CostsStep | None",
        narrow: bool,
    ) -> None:
        problem = state.problem
        features = MarketFeatures.of(problem, state.time, state.predictors)
        decision = network.companion.decide(features, portfolio.holdings)
        proposal = network.propose(features, decision)
        spread = first_spread(state, proposal) if before is None else before.outcome[1]
        self.portfolio, self.costs = portfolio, cost_rates(problem, spread.device)
        self.deflator = DeflatorStep.of(state, proposal, spread, narrow)
        self.value_move = proposal.value_move.double(
            state.coefficients.loadings, problem.step_length
        )
        self.companion, self.prices = portfolio.act(state, decision.weights), self.deflator.prices
        self.shift = StepShocks.of(self.value_move.tilt, spread.shape[1])
        if before is None:  # H starts where today's wealth is worth 1
            self.log_opening = -torch.log1p(dot(spread, portfolio.holdings))

    @cached_property
    def all_shocks(self) -> Tensor:
        """ξ = (z, w)."""
        return torch.cat(self.shocks, dim=1)

    @cached_property
    def outcome(self) -> tuple[Tensor, Tensor]:
        """``log H' - log H``, and the next spread."""
        return self.deflator.after(self.all_shocks)

    def exposure_gap(self, action: Trade) -> Tensor:
        return apply(self.value_move.loadings.mT, action.weights - self.companion.weights)

    def charges(
        self, portfolio: HeldPortfolio, action: Trade, slack: Tensor, log_price: Tensor
    ) -> Charges:
        """``H φX μ_j slack_j`` for each row, and ``H X (c_i(Δ_i) - s_i Δ_i)`` for each asset."""
        value = (log_price + portfolio.log_wealth).exp()
        idle = slack.clamp(min=0) * self.prices.multipliers * self.prices.rows.scales
        wasted = self.costs.paid(action.amounts) - self.deflator.spread * action.amounts
        wasted = wasted.clamp(min=0)
        total = value * (wasted.sum(1) + action.kept * idle.sum(1))
        return Charges(total, {"rows": (value * action.kept) @ idle, "trades": value @ wasted})

    def log_factor(self) -> Tensor:
        return self.outcome[0]

    def checks(self) -> dict[str, Tensor]:
        spread = self.deflator.spread
        in_band = ((spread - self.costs.within(spread)).abs() <= 2e-14 * self.costs.half).all()
        return {"has a shadow spread that is outside the costs": in_band}


def _rounding_allowance(problem: Problem, multipliers: Array, excesses: Array) -> float:
    """At each date an excess over a row is worth at most its multiplier, and as much wealth again
    if it was a short sale or a loan, which the simulator forgives."""
    return 1e-13 + problem.steps * float((1 + multipliers) @ excesses)


def _block_paths(problem: Problem, device: torch.device) -> int:
    on_cpu = min(4096, max(128, 2**15 >> len(problem.market.assets).bit_length()))
    return on_cpu if device.type == "cpu" else 16 * on_cpu


COSTS: Kind[CostsStep, Trade] = Kind(
    "costs", HeldPortfolio, CostsStep, _rounding_allowance, _block_paths
)
