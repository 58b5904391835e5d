"""The statements of a certificate with costs.

Proof: docs/costs.md, "What the certificate holds" and "The optimal value".
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from samegrid.engine.protocols import AnyPolicy
from samegrid.engine.walk import Step
from samegrid.kinds.costs.policy import TradingPolicy
from samegrid.kinds.costs.step import COSTS
from samegrid.model.utility import ResidualMeans
from verify.core.context import AuditContext, Statements
from verify.core.evidence import Evidence, best_log_y, check_in_range
from verify.core.value import ValueBounds
from verify.core.visits import Visit, withheld_states
from verify.kinds.costs.calibration import CostsCalibration, CostsLedger
from verify.kinds.costs.today import audit_today

ONLY_TODAY = (
    "with costs the optimal weights depend on the holdings, and only a certificate bounds them, "
    "for today's state and the problem's own holdings"
)


class CostsAudit(AuditContext[CostsLedger, CostsCalibration]):
    """The dual takes most of the time, so policies share their paths."""

    kind = COSTS
    only_today = ONLY_TODAY

    def is_companion(self, policy: AnyPolicy) -> bool:
        if not isinstance(policy, TradingPolicy):
            return False
        if policy.layout() != self.dual.layout():
            return False
        own, other = policy.state_dict(), self.dual.get_submodule("companion").state_dict()
        return policy.problem.sha256() == self.problem.sha256() and all(
            torch.equal(own[name], other[name]) for name in own
        )

    def book(self, steps: Iterator[Step], start_weight: Tensor | None = None) -> CostsLedger:
        return CostsLedger.of(steps, start_weight)

    def calibration_figures(self, ledger: CostsLedger) -> Tensor:
        parts = ledger.residual_summands(ledger.companion), ledger.hedged_log_wealth()[None]
        return torch.cat(parts)

    def calibrate(self, figures: Tensor) -> CostsCalibration:
        *parts, level = figures.mean(1)
        means, utility = ResidualMeans(*parts), self.problem.utility
        log_y = best_log_y(means, utility, self.settings)
        check_in_range(utility.weight_power * float(level))
        residual = float(utility.least_residual(means)) / math.exp(log_y)
        return CostsCalibration(log_y, residual, float(level))

    def value_summands(
        self, ledger: CostsLedger, calibration: CostsCalibration
    ) -> tuple[Tensor, Tensor]:
        utility, y = self.problem.utility, calibration.y
        value = ledger.companion_value(calibration.level)
        dual_value = value + ledger.residual(ledger.companion, calibration.log_y)
        if utility.myopic:
            return value, dual_value
        power = utility.dual_power
        return utility.weight_power * value, power * y**-power * (y - dual_value)

    def statements(
        self,
        policy: AnyPolicy,
        calibration: CostsCalibration,
        evidence: Evidence,
        value: ValueBounds,
        alphas: Mapping[str, float],
    ) -> Statements:
        problem = self.problem
        if alphas["states"] and value.continuation.lower is not None:
            states = [audit_today(self, calibration, value.continuation, alphas["states"])]
        else:
            visits = [Visit.today(problem)][: self.settings.states]
            states = withheld_states(problem, visits, "the optimal value has no bracket")
        explained = any(state.reasons for state in states)
        wasted = evidence.mean_by_date("trades").tolist()
        trades = dict(zip(problem.market.assets, wasted, strict=True))
        return Statements(
            replace(value, residual=replace(value.residual, trades=trades)),
            self.no_radius(),
            states,
            fields=self.trading(evidence) | {"format": 2} if explained else self.trading(evidence),
        )

    def trading(self, evidence: Evidence) -> dict[str, float]:
        """Purchases plus sales in shares of wealth, and what they cost. Both are estimates."""
        traded = evidence.entries["traded"] / evidence.entries["path_weights"][:, None]
        turnover, costs = traded.sum(0) / self.problem.horizon
        return {"turnover_per_year": float(turnover), "costs_bp_per_year": float(1e4 * costs)}
