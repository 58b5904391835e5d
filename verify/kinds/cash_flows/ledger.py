"""What a ledger with cash flows also keeps: the income, the companion's value, and the causes.

Proof: docs/lifetimes.md, "The dual" and "The optimal value".
"""

import torch
from torch import Tensor

from samegrid.engine.ledger import LedgerAccount, PathLedger
from samegrid.engine.walk import Step
from samegrid.kinds.cash_flows.annuities import money_unit
from samegrid.kinds.cash_flows.household import BEQUEST, SPENDING, Choice, Household
from samegrid.kinds.cash_flows.step import LifeStep
from samegrid.kinds.cash_flows.transition import life_of


class LifeLedger(PathLedger):
    """``companion_value`` has the mean J. It sums the errors of the network's values in the
    Bellman equation, which are small, and which telescope whatever those values are."""

    def __init__(self, first: Step, start_weight: Tensor | None = None) -> None:
        super().__init__(first, start_weight)
        deflator = first.dual.deflator
        log_equivalent = deflator.advice.estimates.log_equivalent - deflator.log_unit
        self.companion_value = self._expected = self.utility.value(log_equivalent)
        self._funding = torch.zeros_like(self.log_weight)

    def book(self, step: Step[LifeStep, Choice]) -> None:
        dual, life, date = step.dual, life_of(self.problem), step.state.step
        household: Household = dual.deflator.household
        log_price = self.log_deflator if dual.log_opening is None else dual.log_opening
        given = self.problem.step_length * household.income + (date == 0) * household.wealth
        given = (log_price + self.log_weight).exp() * given
        super().book(step)

        # The cushion is counted in a bequest, and costs nothing.
        log_bequest_price = log_price + dual.outcome.log_bequest_price - dual.deflator.log_price
        given += (log_bequest_price + self.log_weight).exp() * life.bequest_cushion
        self._funding = self._funding + given / money_unit(self.problem)

        later = self._expected
        after = step.after[0]
        assert isinstance(after, Household)
        for payout in household.payouts(step.state, dual.companion, after):
            if payout.name == SPENDING:
                later = later - payout.weight * self.utility.value(payout.log_amount)
        error = dual.outcome.mean_value - later * dual.outcome.control
        self.companion_value = self.companion_value + self.log_weight.exp() * error
        self._expected = dual.outcome.value

    def funding(self) -> Tensor:
        """``H_0 X_0 + Σ H h I + Σ G cushion``."""
        return self._funding

    def entries(self, account: LedgerAccount, log_y: float) -> dict[str, Tensor]:
        """Also the Fenchel defects of spending, and of the bequest at the end of each step."""
        defects = {
            name: self._funding.new_zeros(self.problem.steps) for name in (SPENDING, BEQUEST)
        }
        for payout in account.payouts:
            defects[payout.name][payout.step] = payout.fenchel(self.utility, log_y).sum()
        return super().entries(account, log_y) | defects
