"""Several rules audited against one dual, on the same paths and in one error budget."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.ledger import PathLedger
from samegrid.errors import InputError
from samegrid.jobs import ranks
from samegrid.jobs.progress import no_progress, progress_bar
from samegrid.kinds.costs.dual import TradingDual
from samegrid.runs.frozen import FrozenRun
from verify.audit import certify_frozen
from verify.certificate import Bracket, Estimate
from verify.core.context import AuditContext
from verify.core.passes import calibration_pass
from verify.core.value import loss_in_bp
from verify.kinds.registry import audit_of
from verify.policies.files import PolicyFile
from verify.policies.guard import GuardedPolicy
from verify.settings import Settings, Tolerance, VarianceBounds

TRAINED = "trained policy"
_MOST_PAIRED_PATHS = 2**16


@dataclass(frozen=True)
class RuleOutcome:
    rule: str
    loss_bp_per_year: Bracket
    over_best_bp_per_year: Estimate | None  # its loss less the best rule's; not a bound
    turnover_per_year: float | None
    costs_bp_per_year: float | None
    warnings: list[str]


def compare_rules(
    run: FrozenRun, rules: Mapping[str, PolicyFile], settings: Settings, accelerator: str = "auto"
) -> list[RuleOutcome]:
    """A whole certificate for each rule, and last for the trained policy."""
    if not isinstance(run.dual, TradingDual):
        raise InputError("rebalancing rules are compared on a problem with costs; this has none.")
    audited: dict[str, PolicyFile | None] = {**rules, TRAINED: None}
    each = replace(
        settings,
        confidence=1 - (1 - settings.confidence) / len(audited),
        states=0,
        radius="conditional",
        baseline_paths=0,
        variance_bounds=VarianceBounds(),  # a proved variance is about one policy's summands
    )
    certificates = {}
    with progress_bar("rules", len(audited)) as bar:
        for rule, policy in audited.items():
            with no_progress():
                certificates[rule] = certify_frozen(run, policy, each, Tolerance(), accelerator)
            bar.update()
    audit = audit_of(run.dual, each, ranks.own_device(accelerator))
    # Where a bound is withheld, the sample's mean is not to be trusted either.
    bounded = {
        rule: policy
        for rule, policy in rules.items()
        if certificates[rule].loss_bp_per_year.upper is not None
    }
    excess = _over_best(audit, bounded) if bounded else {}
    return [
        RuleOutcome(
            rule,
            found.loss_bp_per_year,
            excess.get(rule),
            found.turnover_per_year,
            found.costs_bp_per_year,
            found.warnings,
        )
        for rule, found in certificates.items()
    ]


@torch.no_grad()
def _over_best(audit: AuditContext, rules: Mapping[str, PolicyFile]) -> dict[str, Estimate]:
    """Each rule's estimated loss less the best one's, on common paths.

    The dual's gap and most of the noise cancel, so this ranks rules whose brackets overlap.
    """
    problem, calibration = audit.problem, calibration_pass(audit)
    policies = [GuardedPolicy(policy, problem) for policy in rules.values()]

    def block(shocks: Shocks) -> Tensor:
        ledger = PathLedger.of(audit.walk([shocks], policies))
        return torch.stack(
            [ledger.residual(own, calibration.log_y) for own in ledger.audited]
        ).cpu()

    paths = min(audit.settings.paths, _MOST_PAIRED_PATHS)
    residuals = torch.cat(ranks.shared_map(block, audit.blocks(Bank.TEST, paths), "ranking"), 1)
    means = residuals.mean(1)
    errors = (residuals - residuals[means.argmin()]).std(1) / paths**0.5

    def in_bp(loss: Tensor) -> float:
        return loss_in_bp(problem, float(loss), calibration.y)

    return {
        rule: Estimate(in_bp(mean) - in_bp(means.min()), in_bp(mean + error) - in_bp(mean))
        for rule, mean, error in zip(rules, means, errors, strict=True)
    }
