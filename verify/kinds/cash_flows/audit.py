"""The statements of a certificate with cash flows.

Proof: docs/lifetimes.md, "The optimal value" and "What the certificate holds".
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from samegrid.engine.protocols import AnyPolicy
from samegrid.engine.walk import Step
from samegrid.kinds.cash_flows.annuities import money_unit
from samegrid.kinds.cash_flows.household import BEQUEST, SPENDING, Household
from samegrid.kinds.cash_flows.network import LifeNetwork
from samegrid.kinds.cash_flows.step import CASH_FLOWS
from samegrid.kinds.cash_flows.transition import life_of
from samegrid.model.state import State
from samegrid.model.utility import ResidualMeans
from verify.bounds.confidence import lower_bound, upper_bound
from verify.certificate import Bracket
from verify.core.context import AuditContext, Statements
from verify.core.evidence import Calibration, Evidence, check_in_range
from verify.core.value import ValueBounds
from verify.kinds.cash_flows.baselines import life_baselines
from verify.kinds.cash_flows.ledger import LifeLedger
from verify.kinds.cash_flows.today import audit_today
from verify.kinds.cash_flows.users_rules import walked_policies, with_ruin_and_split

ONLY_TODAY = (
    "with cash flows the optimal weights depend on wealth and the wage, and only a certificate "
    "bounds them, for today's state"
)


class CashFlowsAudit(AuditContext[LifeLedger, Calibration]):
    """The fan takes most of the time, so policies share their paths."""

    kind = CASH_FLOWS
    only_today = ONLY_TODAY
    policies_to_walk = staticmethod(walked_policies)
    with_own_findings = staticmethod(with_ruin_and_split)

    def is_companion(self, policy: AnyPolicy) -> bool:
        if not isinstance(policy, LifeNetwork) or policy.layout() != self.dual.layout():
            return False
        own, other = policy.state_dict(), self.dual.state_dict()
        return policy.problem.sha256() == self.problem.sha256() and all(
            torch.equal(own[name], other[name]) for name in own
        )

    def baseline_policies(self) -> dict[str, AnyPolicy]:
        return life_baselines(self.problem, self.dual)

    def book(self, steps: Iterator[Step], start_weight: Tensor | None = None) -> LifeLedger:
        return LifeLedger.of(steps, start_weight)

    def calibration_figures(self, ledger: LifeLedger) -> Tensor:
        return ledger.residual_summands(ledger.companion)

    def calibrate(self, figures: Tensor) -> Calibration:
        """The budget's mean is not known, so ``verify.calibration=plain`` changes nothing."""
        means, utility = ResidualMeans(*figures.mean(1)), self.problem.utility
        log_y = check_in_range(float(utility.best_log_y(means.dual_payoff, means.budget)))
        return Calibration(log_y, float(utility.least_residual(means)) / math.exp(log_y))

    def value_summands(self, ledger: LifeLedger, calibration: Calibration) -> tuple[Tensor, Tensor]:
        """J and ``D = J + Z``; for power utility, times 1 - γ."""
        utility, value = self.problem.utility, ledger.companion_value
        dual_value = value + ledger.residual(ledger.companion, calibration.log_y)
        scale = 1.0 if utility.myopic else utility.weight_power
        return scale * value, scale * dual_value

    def continuation(self, evidence: Evidence, alpha: float) -> Bracket:
        """``(1 - γ) D ≤ q* ≤ (1 - γ) J``."""
        utility, samples = self.problem.utility, evidence.samples
        if utility.myopic:
            return Bracket(1.0, 1.0)
        allowance = utility.risk_aversion * evidence.allowance
        low = lower_bound(samples.dual_moment, alpha, "dual_moment", self.settings) - allowance
        high = upper_bound(samples.companion_value, alpha, "companion_value", self.settings)
        high += allowance
        return Bracket(low if low > 0 else None, high if 0 < high < math.inf else None)

    def statements(
        self,
        policy: AnyPolicy,
        calibration: Calibration,
        evidence: Evidence,
        value: ValueBounds,
        alphas: Mapping[str, float],
    ) -> Statements:
        problem, unit = self.problem, money_unit(self.problem)
        ends = value.certainty_equivalent.lower, value.certainty_equivalent.upper
        optimum = Bracket(*(None if end is None else unit * end for end in ends))
        causes = {
            cause: evidence.mean_by_date(cause).tolist()
            for cause in (SPENDING, BEQUEST, "borrowing")
        }
        no_row = value.residual.fenchel + sum(causes["borrowing"])
        residual = replace(value.residual, fenchel=no_row, causes=causes)
        value = replace(value, certainty_equivalent=optimum, residual=residual)
        spending, states = audit_today(self, calibration, evidence, value, alphas["states"])
        percent = value.loss_bp_per_year.as_percent(problem.horizon)
        fields: dict[str, object] = {
            "loss_percent": percent,
            "loss_money": _in_money(percent, optimum),
        }
        if life_of(problem).spends:
            fields |= {
                "start_spending": self._start_spending(policy),
                "optimal_spending": [None, None] if spending is None else spending,
            }
        return Statements(value, self.no_radius(), states, fields=fields)

    def _start_spending(self, policy: AnyPolicy) -> float:
        today = State.today(self.problem, 1, self.device)
        household = Household.starting_at(today)
        return float(household.act(today, policy(*household.policy_arguments(today))).spending)


def _in_money(percent: Bracket, optimum: Bracket) -> Bracket:
    """``CE* - CE``: money a year, or without spending, money at the horizon."""
    upper = (
        None if percent.upper is None or optimum.upper is None else percent.upper * optimum.upper
    )
    return Bracket((percent.lower or 0.0) * (optimum.lower or 0.0) / 100, upper and upper / 100)
