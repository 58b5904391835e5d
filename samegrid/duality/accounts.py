"""What accumulates along a path: the deflator, wealth, the compensator and the likelihood ratio.

Products are kept as logs. Every per-path figure is weighted back to the real-world law, so its
plain mean estimates the expectation.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from samegrid.duality.narrowing import Narrowing
from samegrid.model.market import dot
from samegrid.model.problem import Problem
from samegrid.simulation.walk import Date, Law, Position, log_discount, policy_leans

SLACK_ROUNDING = 1e-12
"""A slack below this much weight counts as zero; the rounding allowance pays for it."""


def fenchel_defect(mismatch: Tensor, log_utility_weight: Tensor, risk_aversion: float) -> Tensor:
    """``X^(1-γ) [expm1(m) - expm1(pm)/p]``, where ``m = log y + log H + γ log X``."""
    p = 1 - 1 / risk_aversion
    # Past this the first term is all that counts. It moves into the exponent, so that a huge m
    # on a path of no weight is not infinity times zero.
    capped = mismatch.clamp(max=600.0)
    bracket = (torch.expm1(capped) - torch.expm1(p * capped) / p).clamp(min=0)
    return torch.exp(log_utility_weight + (mismatch - capped)) * bracket


def budget_loss(defect: Tensor, h: float) -> Tensor:
    """``1 - exp(-hκ)``: the share of deflated wealth that a step is expected to lose."""
    return -torch.expm1(-h * defect)


@dataclass
class Account:
    """One policy's side of the budget identity, on N paths."""

    log_wealth: Tensor
    compensator: Tensor  # Σ H X (1 - exp(-hκ)), the paper's B without y
    violation: Tensor  # the worst excess over each row, in units of weight, (rows,)
    unassigned: Tensor  # the compensator's sum that is due to narrowing and to no row
    ledger: list[Tensor] = field(default_factory=list)  # by date, summed over paths: (rows,)

    def advance(
        self, date: Date, held: Position, growth: Tensor, log_price: Tensor, narrowed: Tensor
    ) -> Tensor:
        """Book one date; ``log_price`` is log H plus the log weight. Returns the date's entries."""
        h, (rows, limits) = date.problem.step_length, date.problem.rows_on(growth.device)
        scales = rows.abs().amax(1)
        slack = torch.addmm(limits / scales, held.weights, rows.T / scales, alpha=-1)
        self.violation = torch.maximum(self.violation, -slack.amin(0))
        shares = torch.threshold_(slack, SLACK_ROUNDING, 0.0).mul_(date.dual.multipliers)
        defect = shares @ scales + narrowed
        entries = (log_price + self.log_wealth).exp() * budget_loss(defect, h)
        per_defect = torch.where(defect > 0, entries / defect, 0.0)
        self.ledger.append(per_defect @ shares * scales)
        self.unassigned = self.unassigned + per_defect @ narrowed
        self.compensator = self.compensator + entries
        self.log_wealth = self.log_wealth + growth
        return entries


class Accounts:
    """The books of one walk. ``narrow`` adds the deflator's factor in ``narrowing``."""

    def __init__(self, problem: Problem, paths: int, device: torch.device, narrow: bool) -> None:
        self.problem, self.narrow = problem, narrow
        self._zero = zero = torch.zeros(paths, dtype=torch.float64, device=device)
        by_row = zero.new_zeros(len(problem.constraints.names))
        self.log_deflator = self.log_weight = zero
        self.companion = Account(zero, zero, by_row, zero.sum())
        self.policy = Account(zero, zero, by_row, zero.sum())
        self.largest_multipliers = self.smallest_multipliers = by_row
        self._log_ratio = self._lean_linear = self._lean_square = zero
        self._noise = self._noise_compensator = zero

    def book(self, dates: Iterable[Date]) -> "Accounts":
        for date in dates:
            self.advance(date)
        return self

    def advance(self, date: Date) -> Narrowing:
        """Book one date, and return the narrowing that it used."""
        h, said, coefficients = self.problem.step_length, date.dual, date.coefficients
        narrowing = Narrowing.of(said.curvature, coefficients, h, self.narrow)
        log_price = self.log_deflator + self.log_weight
        growth = date.companion.log_growth(coefficients, date.traded, h)
        entries = self.companion.advance(date, date.companion, growth, log_price, self._zero)
        if date.policy is not None and date.policy_growth is not None:
            narrowed = narrowing.defect(date.apart)
            self.policy.advance(date, date.policy, date.policy_growth, log_price, narrowed)

        centred = narrowing.coordinates(date.centred)
        self.log_deflator = (
            self.log_deflator
            + log_discount(
                self.problem, coefficients, said.multipliers, date.price_of_risk, date.traded
            )
            + said.tilt.log_density(date.traded_innovation, date.orthogonal)
            + narrowing.log_density(centred)
        )
        self._noise_compensator = self._noise_compensator + entries * self._noise
        self._noise = self._noise + narrowing.noise(centred)
        self.largest_multipliers = torch.maximum(self.largest_multipliers, said.multipliers.amax(0))
        self.smallest_multipliers = torch.minimum(
            self.smallest_multipliers, said.multipliers.amin(0)
        )
        if date.law is not Law.REAL:
            self._reweigh(date)
        return narrowing

    def _reweigh(self, date: Date) -> None:
        """The real law's density over the mixture's, which is never above 4."""
        offset = date.dual.tilt.offset
        self._log_ratio = (
            self._log_ratio
            + 0.5 * dot(date.shift, date.traded + date.centred)
            + dot(offset, date.orthogonal - 0.5 * offset)
        )
        leaning = self._zero + math.log(3)
        if date.law is Law.POLICY:
            h = self.problem.step_length
            self._lean_linear = self._lean_linear + math.sqrt(h) * dot(date.apart, date.centred)
            self._lean_square = self._lean_square + h * dot(date.apart, date.apart)
            leaning = self._zero  # λ = 0
            for lean in policy_leans(self.problem.risk_aversion)[1:]:
                ratio = lean * self._lean_linear - 0.5 * lean**2 * self._lean_square
                leaning = torch.logaddexp(leaning, ratio)
        self.log_weight = math.log(4) - torch.logaddexp(self._log_ratio + leaning, self._zero)

    def dual_payoff(self) -> Tensor:
        """``H^p``."""
        p = 1 - 1 / self.problem.risk_aversion
        return (self.log_weight + p * self.log_deflator).exp()

    def utility_weight(self, account: Account) -> Tensor:
        """``X^(1-γ)``."""
        return (self.log_weight + (1 - self.problem.risk_aversion) * account.log_wealth).exp()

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
        gamma = self.problem.risk_aversion
        mismatch = log_y + self.log_deflator[paths] + gamma * log_wealth
        return fenchel_defect(mismatch, self.log_weight[paths] + (1 - gamma) * log_wealth, gamma)

    def residual(self, account: Account, log_y: float) -> Tensor:
        """The compensated summand ``Z = F + y B``, which is never negative."""
        return self.fenchel(account.log_wealth, log_y) + math.exp(log_y) * account.compensator

    def _deflated_wealth(self, account: Account) -> Tensor:
        return (self.log_weight + self.log_deflator + account.log_wealth).exp()
