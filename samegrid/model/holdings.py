"""The model with costs: what a trade costs, and how holdings drift between dates.

Proof: docs/costs.md, "The model".
"""

import math
from functools import lru_cache
from typing import NamedTuple, Self

import torch
from torch import Tensor

from samegrid.model.costs import Costs
from samegrid.model.market import apply, dot
from samegrid.model.problem import Problem
from samegrid.model.state import FINAL_WEALTH, Payout, State, StepShocks

NO_TRADE = 1e-13
"""A trade below this share of wealth is rounding, and is reported as none."""


class CostRates(NamedTuple):
    """c⁺ and c⁻, each (n,). A shadow spread lies in the band from -c⁻ to c⁺."""

    buy: Tensor
    sell: Tensor

    def paid(self, amounts: Tensor) -> Tensor:
        """``c_i(Δ_i)``: what each asset's trade costs."""
        return amounts * self.signed(amounts > 0)

    def signed(self, buying: Tensor) -> Tensor:
        """The end of the band at which each asset trades."""
        return torch.where(buying, self.buy, -self.sell)

    def within(self, spread: Tensor) -> Tensor:
        return spread.clamp(-self.sell, self.buy)

    def inside(self, spread: Tensor) -> Tensor:
        """Whether a spread is at neither end of its band."""
        return (spread > -self.sell) & (spread < self.buy)

    @property
    def middle(self) -> Tensor:
        return (self.buy - self.sell) / 2

    @property
    def half(self) -> Tensor:
        return (self.buy + self.sell) / 2


class Trade(NamedTuple):
    """The move from holdings x to weights π, in shares of the wealth before trading."""

    weights: Tensor  # π, as shares of what is left after costs, (N, n)
    kept: Tensor  # φ = 1 - Σ c(Δ), (N,)
    amounts: Tensor  # Δ = φπ - x, positive for a purchase, (N, n)


def trade(weights: Tensor, holdings: Tensor, costs: CostRates) -> Trade:
    """Solve ``φ = 1 - Σ c(φπ - x)``.

    ``φ + Σ c(φπ - x)`` is convex, increasing and piecewise linear in φ, so Newton's method from
    φ = 1 passes each of the n kinks at most once and then stops at the root.

    >>> half, cash = torch.tensor([[0.5]]), torch.zeros(1, 1)
    >>> costs = CostRates(buy=torch.tensor([0.01]), sell=torch.tensor([0.3]))
    >>> round(float(trade(half, cash, costs).kept), 5)
    0.99502
    """
    buying = weights > holdings
    for _ in range(weights.shape[1] + 1):
        signed = costs.signed(buying)
        kept = (1 + dot(signed, holdings)) / (1 + dot(signed, weights))
        amounts = kept[:, None] * weights - holdings
        turned = buying & (amounts < 0)
        if not turned.any():
            break
        buying = buying & ~turned
    return Trade(weights, kept, amounts.masked_fill(amounts.abs() < NO_TRADE, 0.0))


def cost_rates(
    problem: Problem, device: torch.device | str = "cpu", dtype: torch.dtype = torch.float64
) -> CostRates:
    """Zero in a problem without costs. The tensors are shared: do not change them."""
    costs = problem.costs or Costs((0.0,) * len(problem.market.assets))
    return _rates_on(costs, torch.device(device), dtype)


@lru_cache(maxsize=16)
def _rates_on(costs: Costs, device: torch.device, dtype: torch.dtype) -> CostRates:
    with torch.inference_mode(False):  # they must serve in training, wherever first asked for
        return CostRates(*torch.tensor([costs.buying, costs.selling], dtype=dtype, device=device))


def closing_rates(problem: Problem, device: torch.device | str = "cpu") -> Tensor:
    """What selling at the horizon costs: c⁻ if everything is sold, and else nothing."""
    assert problem.costs is not None
    return cost_rates(problem, device).sell * problem.costs.liquidate


def todays_holdings(problem: Problem, device: torch.device | str = "cpu") -> Tensor:
    """x at the first date, (n,)."""
    holdings = problem.holdings or [0.0] * len(problem.market.assets)
    return torch.tensor(holdings, dtype=torch.float64, device=device)


def log_excess_returns(state: State, traded: Tensor) -> Tensor:
    """``log R - hr = h (b - ½ Σ_ii) + √h Az``, (N, n)."""
    now, h = state.coefficients, state.problem.step_length
    drift = now.premium - 0.5 * now.loadings.square().sum(-1)
    return h * drift + math.sqrt(h) * apply(now.loadings, traded)


class HeldPortfolio(NamedTuple):
    """An investor who pays to trade, before the date's trade. Wealth is counted from 1."""

    log_wealth: Tensor  # (N,)
    holdings: Tensor  # x, (N, n)

    @classmethod
    def starting_at(cls, state: State) -> Self:
        paths, device = len(state.predictors), state.predictors.device
        holdings = todays_holdings(state.problem, device).repeat(paths, 1)
        return cls(holdings.new_zeros(paths), holdings)

    def policy_arguments(self, state: State) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What a policy is shown: time, wealth in money, the predictors and the holdings."""
        wealth = state.problem.initial_wealth * self.log_wealth.exp()
        return state.time, wealth, state.predictors, self.holdings

    def act(self, state: State, weights: Tensor, /) -> Trade:
        return trade(weights, self.holdings, cost_rates(state.problem, weights.device))

    def after(self, state: State, action: Trade, shocks: StepShocks) -> Self:
        weights = action.weights.clamp(min=0)  # rounding may neither short nor borrow
        cash = (1 - weights.sum(1)).clamp(min=0)
        log_rate = state.problem.step_length * state.coefficients.rate
        log_excess = log_excess_returns(state, shocks.traded)
        return self.carried(action.kept, weights, cash, log_excess, log_rate)

    def payouts(self, state: State, action: Trade, after: Self) -> list[Payout]:
        return (
            [Payout(FINAL_WEALTH, after.final_log_wealth(state.problem))] if state.is_last else []
        )

    def carried(
        self, kept: Tensor, weights: Tensor, cash: Tensor, log_excess: Tensor, log_rate: Tensor
    ) -> Self:
        """The portfolio after a trade and one period's returns, simulated or from a history."""
        grown = weights * log_excess.exp()
        total = grown.sum(1) + cash
        growth = log_rate + (kept * total).log()
        return self._replace(log_wealth=self.log_wealth + growth, holdings=grown / total[:, None])

    def final_log_wealth(self, problem: Problem) -> Tensor:
        """Log wealth at the horizon, after any liquidation."""
        closing = closing_rates(problem, self.holdings.device)
        return self.log_wealth + torch.log1p(-(self.holdings @ closing))
