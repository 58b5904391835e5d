"""A lump sum's certificate, from the statements about a life with no flows.

Proof: docs/markets.md, "A lump sum".
"""

from collections.abc import Mapping

from samegrid.engine.protocols import AnyPolicy
from samegrid.kinds.mixtures.lump_sum import MIXTURES
from verify.baselines.policies import baseline_policies
from verify.core.context import Statements
from verify.core.evidence import Calibration, Evidence
from verify.core.value import ValueBounds
from verify.kinds.cash_flows.audit import CashFlowsAudit
from verify.kinds.cash_flows.today import audit_today

ONLY_TODAY = (
    "with regimes or scenarios only a certificate bounds the optimal weights, for today's state"
)


class MixturesAudit(CashFlowsAudit):
    kind = MIXTURES
    only_today = ONLY_TODAY

    def baseline_policies(self) -> dict[str, AnyPolicy]:
        return baseline_policies(self.problem)

    def statements(
        self,
        policy: AnyPolicy,
        calibration: Calibration,
        evidence: Evidence,
        value: ValueBounds,
        alphas: Mapping[str, float],
    ) -> Statements:
        _, states = audit_today(self, calibration, evidence, value, alphas["states"])
        return Statements(value, self.no_radius(), states)
