"""What accumulates along a path: the deflator H, each investor's charges and their payouts.

Products are kept as logs. Every per-path figure is weighted back to the real-world law, so its
plain mean estimates the expectation. Proof: docs/method.md, "The residual".
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import NamedTuple, Self

import torch
from torch import Tensor

from samegrid.engine.walk import Step
from samegrid.model.utility import ResidualMeans, Utility


class PricedPayout(NamedTuple):
    """An amount X whose utility counts w times, and what the dual pays for it."""

    name: str
    step: int
    log_amount: Tensor  # it may hold several outcomes, (·, N)
    log_price: Tensor  # of H / w
    log_weight: Tensor  # of w, times the path's weight

    def fenchel(self, utility: Utility, log_y: Tensor | float) -> Tensor:
        """``U*(yH) + yHX - U(X)``, which is never negative."""
        mismatch = utility.mismatch(log_y + self.log_price, self.log_amount)
        return utility.fenchel_defect(mismatch, self.log_utility_weight(utility))

    def log_utility_weight(self, utility: Utility) -> Tensor:
        return self.log_weight + utility.weight_power * self.log_amount

    def on(self, paths: slice) -> "PricedPayout":
        parts = self.log_amount, self.log_price, self.log_weight
        return PricedPayout(self.name, self.step, *(part[paths] for part in parts))


@dataclass
class LedgerAccount:
    """One investor's side of the budget identity, on N paths."""

    compensator: Tensor  # the charges so far; the paper's B, without y
    excess: Tensor  # the worst over each row, in units of weight, (rows,)
    entries: dict[str, list[Tensor]] = field(default_factory=lambda: defaultdict(list))  # by date
    payouts: list[PricedPayout] = field(default_factory=list)

    def total(self, term: Callable[[PricedPayout], Tensor]) -> Tensor:
        return reduce(add, map(term, self.payouts))


class PathLedger:
    """The accounts of one walk: the ``companion``'s, and one for each of ``policies``.

    ``first`` gives only the sizes, and must still be booked. ``start_weight`` (N,) is the log
    weight of paths that were not drawn from a plain bank.
    """

    def __init__(self, first: Step, start_weight: Tensor | None = None) -> None:
        self.kind, self.problem = first.kind, first.state.problem
        self.utility = self.problem.utility
        zero = torch.zeros_like(first.log_weight)
        by_row = torch.zeros_like(first.dual.prices.rows.limits)
        self.companion, *self.policies = (LedgerAccount(zero, by_row) for _ in first.actions)
        self.log_deflator = zero
        self.log_weight = self._start_weight = zero if start_weight is None else start_weight
        self.largest_multipliers = by_row  # for a unit of weight
        self.checks: dict[str, Tensor] = {}

    @classmethod
    def of(cls, steps: Iterable[Step], start_weight: Tensor | None = None) -> Self:
        steps = iter(steps)
        ledger = cls(first := next(steps), start_weight)
        ledger.book(first)
        del first  # a step on many assets is large
        for step in steps:
            ledger.book(step)
        return ledger

    @property
    def audited(self) -> list[LedgerAccount]:
        """The policies' accounts, or with no policy the companion's."""
        return self.policies or [self.companion]

    def book(self, step: Step) -> None:
        dual, state, prices = step.dual, step.state, step.dual.prices
        if dual.log_opening is not None:  # a factor of H that is known at the date
            self.log_deflator = self.log_deflator + dual.log_opening
        # A charge is known at the date, so it takes H and the path's weight before the shocks.
        log_price, log_factor = self.log_deflator + self.log_weight, dual.log_factor()
        next_weight = self._start_weight + step.log_weight
        for account, portfolio, action, after in zip(
            [self.companion, *self.policies], step.portfolios, step.actions, step.after, strict=True
        ):
            slack = prices.rows.slack(action.weights, state.coefficients.loadings)
            account.excess = account.excess.maximum(-slack.amin(0))
            slack = prices.to_half_spaces(slack, action.weights)
            charges = dual.charges(portfolio, action, slack, log_price)
            account.compensator = account.compensator + charges.total
            for cause, entry in charges.entries.items():
                account.entries[cause].append(entry)
            for payout in portfolio.payouts(state, action, after):
                share = math.log(payout.weight)
                price = self.log_deflator + dual.log_payout_price(payout, log_factor) - share
                weight = (next_weight if payout.at_end else self.log_weight) + share
                account.payouts.append(
                    PricedPayout(payout.name, state.step, payout.log_amount, price, weight)
                )
        self.log_deflator, self.log_weight = self.log_deflator + log_factor, next_weight
        largest = prices.multipliers.amax(0) * prices.rows.scales
        self.largest_multipliers = self.largest_multipliers.maximum(largest)
        signs = {"has a multiplier that is negative": (prices.multipliers >= 0).all()}
        for fault, holds in (signs | dual.checks()).items():
            self.checks[fault] = holds & self.checks.get(fault, holds)

    def funding(self) -> Tensor | float:
        """The deflated money that an investor is given, whose mean is that of ``budget``."""
        return 1.0

    def entries(self, account: LedgerAccount, log_y: float) -> dict[str, Tensor]:
        """The residual's parts by cause, (dates, ·), summed over paths."""
        y = math.exp(log_y)
        return {cause: y * torch.stack(dates) for cause, dates in account.entries.items()}

    def value(self, account: LedgerAccount) -> Tensor:
        """``Σ w U(X)``, whose mean is J."""
        return account.total(lambda paid: self.utility.value(paid.log_amount, paid.log_weight))

    def dual_value(self, log_y: float) -> Tensor:
        """``Σ w U*(yH/w)`` and y times the funding, whose mean is D."""
        conjugates = self.companion.total(
            lambda paid: self.utility.conjugate(log_y + paid.log_price, paid.log_weight)
        )
        return math.exp(log_y) * self.funding() + conjugates

    def dual_payoff(self) -> Tensor:
        """``H^p``."""
        power = self.utility.dual_power
        return self.companion.total(lambda paid: (paid.log_weight + power * paid.log_price).exp())

    def utility_weight(self, account: LedgerAccount) -> Tensor:
        """``X^(1-γ)``."""
        return account.total(lambda paid: paid.log_utility_weight(self.utility).exp())

    def deflated_payouts(self, account: LedgerAccount) -> Tensor:
        """``H X``."""
        return account.total(
            lambda paid: (paid.log_weight + paid.log_price + paid.log_amount).exp()
        )

    def budget(self, account: LedgerAccount) -> Tensor:
        """``N = H X + compensator``."""
        return self.deflated_payouts(account) + account.compensator

    def fenchel(self, account: LedgerAccount, log_y: Tensor | float) -> Tensor:
        """F, the sum of the payouts' Fenchel defects."""
        return account.total(lambda paid: paid.fenchel(self.utility, log_y))

    def residual(self, account: LedgerAccount, log_y: float) -> Tensor:
        """The summand ``Z = F + y B``, which is never negative and has the mean ``D - J``."""
        return self.fenchel(account, log_y) + math.exp(log_y) * account.compensator

    def residual_summands(self, account: LedgerAccount) -> Tensor:
        """(4, N), with the means that give the residual at any y."""
        mismatch = account.total(
            lambda paid: (
                paid.log_weight.exp() * self.utility.mismatch(paid.log_price, paid.log_amount)
            )
        )
        return torch.stack(
            ResidualMeans(
                self.utility_weight(account), self.dual_payoff(), self.budget(account), mismatch
            )
        )
