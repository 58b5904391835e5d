"""The audit of each kind of problem.

Proof: docs/kinds.md, "What the engine asks of a dual".
"""

import torch

from samegrid.kinds.registry import kind_of
from samegrid.networks.base import StateNetwork
from verify.core.context import AuditContext
from verify.kinds.cash_flows.audit import CashFlowsAudit
from verify.kinds.costs.audit import CostsAudit
from verify.kinds.frictionless.audit import FrictionlessAudit
from verify.kinds.mixtures.audit import MixturesAudit
from verify.settings import Settings

_AUDITS: list[type[AuditContext]] = [FrictionlessAudit, CostsAudit, CashFlowsAudit, MixturesAudit]


def audit_of(dual: StateNetwork, settings: Settings, device: torch.device) -> AuditContext:
    (audit,) = (audit for audit in _AUDITS if audit.kind is kind_of(dual.problem))
    return audit(dual, settings, settings.seed or 0, device)
