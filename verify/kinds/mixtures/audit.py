"""A lump sum's certificate, from the statements about a life with no flows.

Proof: docs/markets.md, "A lump sum".
"""

from collections.abc import Mapping

from samegrid.engine.protocols import AnyPolicy
from samegrid.kinds.mixtures.lump_sum import MIXTURES
from verify.baselines.policies import baseline_policies
from verify.certificate import Radius, StateStatement
from verify.core.context import Statements
from verify.core.evidence import Calibration, Evidence
from verify.core.value import ValueBounds
from verify.core.visits import Visit, withheld_states
from verify.kinds.cash_flows.audit import CashFlowsAudit
from verify.kinds.cash_flows.today import audit_today

ONLY_TODAY = (
    "with regimes or scenarios only a certificate bounds the optimal weights, for today's state"
)


class MixturesAudit(CashFlowsAudit):
    kind = MIXTURES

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
        radius = Radius(None, dict.fromkeys(self.problem.market.assets), "none", ONLY_TODAY)
        return Statements(value, radius, states)

    def state_statement(self, visit: Visit, alpha: float, policy: AnyPolicy) -> StateStatement:
        return withheld_states(self.problem, [visit], ONLY_TODAY)[0]
