"""What accumulates along a path with costs: the deflator, wealth, and the two kinds of decrement.

Every per-path figure is weighted back to the real law, so its plain mean estimates the expectation.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks
from samegrid.kinds.costs.walk import Step
from samegrid.model.holdings import Trade, cost_rates
from samegrid.model.market import dot
from samegrid.model.problem import Problem


@dataclass
class Book:
    """One policy's side of the budget identity. Lists have an entry a date, summed over paths."""

    log_wealth: Tensor  # after any liquidation, once the last date is booked
    compensator: Tensor  # the decrements so far, without y
    excess: Tensor  # the worst over each row, in units of weight, (rows,)
    rows: list[Tensor] = field(default_factory=list)  # H φX μ_j slack_j
    trades: list[Tensor] = field(default_factory=list)  # H X (c_i |Δ_i| - s_i Δ_i)
    traded: list[Tensor] = field(default_factory=list)  # |Δ_i|, and then any liquidation

    def advance(self, step: Step, made: Trade, log_price: Tensor, weight: Tensor) -> None:
        """``log_price`` is log H plus the log of the path's ``weight``."""
        prices, problem = step.deflator.prices, step.state.problem
        value, sizes = (log_price + self.log_wealth).exp(), made.amounts.abs()
        wasted = cost_rates(problem, value.device) * sizes - step.deflator.spread * made.amounts
        slack = prices.slack(made.weights)
        own = slack
        if problem.constraints.norms:
            own = prices.rows.slack(made.weights, step.state.coefficients.loadings)
        self.excess = self.excess.maximum(-own.amin(0))
        idle = slack.clamp(min=0) * prices.multipliers * prices.rows.scales
        wasted = wasted.clamp(min=0)
        self.compensator = self.compensator + value * (wasted.sum(1) + made.kept * idle.sum(1))
        self.rows.append((value * made.kept) @ idle)
        self.trades.append(value @ wasted)
        self.traded.append(weight @ sizes)


class Books:
    """The books of one walk: ``companion``, and one for each of ``policies``."""

    def __init__(
        self, problem: Problem, shocks: Shocks, policies: int = 0, start: Tensor | None = None
    ) -> None:
        """``start`` holds the log weights of paths that were not drawn from the plain bank."""
        zero = torch.zeros(shocks.count, dtype=torch.float64, device=shocks.device)
        self.problem, self.start_log_weight = problem, zero if start is None else start
        by_row = zero.new_zeros(len(problem.constraints.names))
        self.companion, *self.policies = (Book(zero, zero, by_row) for _ in range(1 + policies))
        self.log_weight, self.log_deflator = self.start_log_weight, zero
        self.weights: list[Tensor] = []  # summed over paths, as ``Book.traded`` is
        self.largest_multipliers = self.smallest_multipliers = by_row
        self.linear_moves = self.noise = zero  # the sums of those two parts of ``ValueMove``
        self.spread_in_band = True

    @property
    def audited(self) -> list[Book]:
        """The policies' books, or with no policy the companion's."""
        return self.policies or [self.companion]

    def book(self, steps: Iterable[Step]) -> "Books":
        for step in steps:
            self.advance(step)
        return self

    def advance(self, step: Step) -> None:
        problem, books, spread = (
            self.problem,
            [self.companion, *self.policies],
            step.deflator.spread,
        )
        if step.state.step == 0:
            # H starts where today's wealth is worth 1.
            first = step.trades[0]
            holdings = first.kept[:, None] * first.weights - first.amounts
            self.log_deflator = -torch.log1p(dot(spread, holdings))
        weight = self.log_weight.exp()
        self.weights.append(weight.sum())
        for book, made, after in zip(books, step.trades, step.portfolios, strict=True):
            book.advance(step, made, self.log_deflator + self.log_weight, weight)
            book.log_wealth = after.log_wealth
        multipliers = step.deflator.prices.multipliers
        self.largest_multipliers = self.largest_multipliers.maximum(multipliers.amax(0))
        self.smallest_multipliers = self.smallest_multipliers.minimum(multipliers.amin(0))
        costs = cost_rates(problem, spread.device)
        self.spread_in_band &= bool((spread.abs() <= costs * (1 + 1e-14)).all())
        self.log_deflator = self.log_deflator + step.log_discount
        self.log_weight = self.start_log_weight + step.log_weight
        self.linear_moves = self.linear_moves + step.value_move.linear(step.shocks)
        self.noise = self.noise + step.value_move.noise(step.shocks)
        if step.state.step == problem.steps - 1:
            self._close(books, step)

    def _close(self, books: list[Book], step: Step) -> None:
        assert self.problem.costs is not None
        weight = self.log_weight.exp()
        self.weights.append(weight.sum())
        for book, after in zip(books, step.portfolios, strict=True):
            book.log_wealth = after.final_log_wealth(self.problem)
            book.traded.append(weight @ after.holdings * self.problem.costs.liquidate)

    def dual_payoff(self) -> Tensor:
        """``H^p``."""
        return (self.log_weight + self.problem.utility.dual_power * self.log_deflator).exp()

    def utility_weight(self, book: Book) -> Tensor:
        """``X^(1-γ)``."""
        return (self.log_weight + self.problem.utility.weight_power * book.log_wealth).exp()

    def budget(self, book: Book) -> Tensor:
        """``N = H X + compensator``, whose mean is exactly 1."""
        return (self.log_weight + self.log_deflator + book.log_wealth).exp() + book.compensator

    def fenchel(self, book: Book, log_y: float) -> Tensor:
        utility = self.problem.utility
        mismatch = utility.mismatch(log_y + self.log_deflator, book.log_wealth)
        log_utility_weight = self.log_weight + utility.weight_power * book.log_wealth
        return utility.fenchel_defect(mismatch, log_utility_weight)

    def residual(self, book: Book, log_y: float) -> Tensor:
        """The summand Z, which is never negative."""
        return self.fenchel(book, log_y) + math.exp(log_y) * book.compensator

    def residual_figures(self, book: Book) -> Tensor:
        """The summands of ``ResidualMeans``, (4, N)."""
        mismatch = self.problem.utility.mismatch(self.log_deflator, book.log_wealth)
        figures = self.utility_weight(book), self.dual_payoff(), self.budget(book)
        return torch.stack([*figures, self.log_weight.exp() * mismatch])

    def hedged_log_wealth(self) -> Tensor:
        """The companion's final log wealth less its linear moves, which is nearly constant."""
        return self.companion.log_wealth - self.linear_moves

    def companion_gain(self, level: float) -> Tensor:
        """A summand whose mean is the companion's ``E U(X) - U(e^level)``, over the utility
        weight of ``e^level``. Both of its controls have a mean of exactly zero."""
        utility = self.problem.utility
        weight = (self.log_weight + utility.weight_power * self.linear_moves).exp()
        return weight * (utility.gain(self.hedged_log_wealth() - level) - self.noise)
