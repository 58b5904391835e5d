"""What accumulates along a path: the deflator, wealth, the compensator and the likelihood ratio.

Products are kept as logs. Every per-path figure is weighted back to the real-world law, so its
plain mean estimates the expectation.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from samegrid.engine.laws import Law, gap_shares
from samegrid.engine.walk import Step
from samegrid.kinds.frictionless.deflator import log_discount
from samegrid.kinds.frictionless.narrowing import Narrowing
from samegrid.model.market import dot
from samegrid.model.problem import Problem
from samegrid.model.state import Portfolio, Position
from samegrid.model.utility import ResidualMeans

SLACK_ROUNDING = 1e-12
"""A slack below this much weight counts as zero; the rounding allowance pays for it."""


def budget_loss(defect: Tensor, h: float) -> Tensor:
    """``1 - exp(-hκ)``: the share of deflated wealth that a step is expected to lose."""
    return -torch.expm1(-h * defect)


@dataclass
class Account:
    """One policy's side of the budget identity, on N paths."""

    portfolio: Portfolio
    compensator: Tensor  # Σ H X (1 - exp(-hκ)), the paper's B without y
    violation: Tensor  # the worst excess over each row, in units of weight, (rows,)
    unassigned: Tensor  # the compensator's sum that is due to narrowing and to no row
    ledger: list[Tensor] = field(default_factory=list)  # by date, summed over paths: (rows,)

    @property
    def log_wealth(self) -> Tensor:
        return self.portfolio.log_wealth

    def advance(
        self, step: Step, held: Position, after: Portfolio, log_price: Tensor, narrowed: Tensor
    ) -> Tensor:
        """Book one date; ``log_price`` is log H plus the log weight. Returns the date's entries."""
        h, rows = step.state.problem.step_length, step.prices.rows
        scales, slack = rows.scales, rows.slack(held.weights, step.coefficients.loadings)
        self.violation = torch.maximum(self.violation, -slack.amin(0))
        step.prices.to_half_spaces(slack, held.weights)
        shares = torch.threshold_(slack, SLACK_ROUNDING, 0.0).mul_(step.dual.multipliers)
        defect = shares @ scales + narrowed
        entries = (log_price + self.log_wealth).exp() * budget_loss(defect, h)
        per_defect = torch.where(defect > 0, entries / defect, 0.0)
        self.ledger.append(per_defect @ shares * scales)
        self.unassigned = self.unassigned + per_defect @ narrowed
        self.compensator = self.compensator + entries
        self.portfolio = after
        return entries


class Accounts:
    """The books of one walk. ``narrow`` adds the deflator's factor in ``narrowing``.

    ``start_weight`` (N,) is a constant that is added to each path's log weight.
    """

    def __init__(
        self,
        problem: Problem,
        paths: int,
        device: torch.device,
        narrow: bool,
        start_weight: Tensor | None = None,
    ) -> None:
        self.problem, self.narrow = problem, narrow
        self._zero = zero = torch.zeros(paths, dtype=torch.float64, device=device)
        by_row = zero.new_zeros(len(problem.constraints.names))
        self.log_deflator = zero
        self.log_weight = self._start_weight = zero if start_weight is None else start_weight
        self.companion = Account(Portfolio(zero), zero, by_row, zero.sum())
        self.policy = Account(Portfolio(zero), zero, by_row, zero.sum())
        self.largest_multipliers = self.smallest_multipliers = by_row
        self._log_ratio = self._gap_linear = self._gap_square = zero
        self._noise = self._noise_compensator = zero

    def book(self, steps: Iterable[Step]) -> "Accounts":
        for step in steps:
            self.advance(step)
        return self

    def advance(self, step: Step) -> Narrowing:
        """Book one date, and return the narrowing that it used."""
        h, dual_step, coefficients = self.problem.step_length, step.dual, step.coefficients
        narrowing = Narrowing.of(dual_step.curvature, coefficients, h, self.narrow)
        log_price = self.log_deflator + self.log_weight
        after = self.companion.portfolio.after(step.state, step.companion, step.traded)
        entries = self.companion.advance(step, step.companion, after, log_price, self._zero)
        if step.policy is not None and step.policy_after is not None:
            narrowed = narrowing.defect(step.exposure_gap)
            self.policy.advance(step, step.policy, step.policy_after, log_price, narrowed)

        centred = narrowing.coordinates(step.centred)
        self.log_deflator = (
            self.log_deflator
            + log_discount(
                self.problem, coefficients, step.prices.cost, step.price_of_risk, step.traded
            )
            + dual_step.tilt.log_density(step.traded_innovation, step.orthogonal)
            + narrowing.log_density(centred)
        )
        self._noise_compensator = self._noise_compensator + entries * self._noise
        self._noise = self._noise + narrowing.noise(centred)
        self.largest_multipliers = torch.maximum(
            self.largest_multipliers, dual_step.multipliers.amax(0)
        )
        self.smallest_multipliers = torch.minimum(
            self.smallest_multipliers, dual_step.multipliers.amin(0)
        )
        if step.law is not Law.REAL:
            self._reweigh(step)
        return narrowing

    def _reweigh(self, step: Step) -> None:
        """The real law's density over the mixture's, which is never above 4."""
        offset = step.dual.tilt.offset
        self._log_ratio = (
            self._log_ratio
            + 0.5 * dot(step.shift, step.traded + step.centred)
            + dot(offset, step.orthogonal - 0.5 * offset)
        )
        shifted = self._zero + math.log(3)
        if step.law is Law.POLICY:
            h = self.problem.step_length
            self._gap_linear = self._gap_linear + math.sqrt(h) * dot(
                step.exposure_gap, step.centred
            )
            self._gap_square = self._gap_square + h * dot(step.exposure_gap, step.exposure_gap)
            shifted = self._zero  # λ = 0
            for share in gap_shares(self.problem.utility)[1:]:
                ratio = share * self._gap_linear - 0.5 * share**2 * self._gap_square
                shifted = torch.logaddexp(shifted, ratio)
        mixture = torch.logaddexp(self._log_ratio + shifted, self._zero)
        self.log_weight = self._start_weight + math.log(4) - mixture

    def dual_payoff(self) -> Tensor:
        """``H^p``."""
        return (self.log_weight + self.problem.utility.dual_power * self.log_deflator).exp()

    def utility_weight(self, account: Account) -> Tensor:
        """``X^(1-γ)``."""
        return (self.log_weight + self.problem.utility.weight_power * account.log_wealth).exp()

    def budget(self, account: Account) -> Tensor:
        """``N = H X + compensator``, whose mean is exactly 1."""
        return self._deflated_wealth(account) + account.compensator

    def noise_control(self) -> Tensor:
        """The summed ``Narrowing.noise``, weighted so that its mean is exactly 0."""
        return self._deflated_wealth(self.companion) * self._noise + self._noise_compensator

    def fenchel(
        self, log_wealth: Tensor, log_y: Tensor | float, paths: slice = slice(None)
    ) -> Tensor:
        """The terminal Fenchel defect F; ``log_wealth`` may hold several outcomes, (·, N)."""
        utility = self.problem.utility
        mismatch = utility.mismatch(log_y + self.log_deflator[paths], log_wealth)
        log_weight = self.log_weight[paths] + utility.weight_power * log_wealth
        return utility.fenchel_defect(mismatch, log_weight)

    def residual_figures(self, account: Account) -> Tensor:
        """(4, N), with the means that ``Utility.residual`` needs."""
        mismatch = self.problem.utility.mismatch(self.log_deflator, account.log_wealth)
        figures = ResidualMeans(
            self.utility_weight(account),
            self.dual_payoff(),
            self.budget(account),
            self.log_weight.exp() * mismatch,
        )
        return torch.stack(figures)

    def residual(self, account: Account, log_y: float) -> Tensor:
        """The compensated summand ``Z = F + y B``, which is never negative."""
        return self.fenchel(account.log_wealth, log_y) + math.exp(log_y) * account.compensator

    def _deflated_wealth(self, account: Account) -> Tensor:
        return (self.log_weight + self.log_deflator + account.log_wealth).exp()
