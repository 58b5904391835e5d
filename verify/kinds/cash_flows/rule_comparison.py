"""Several spending rules on the same weights, audited against one dual in one error budget."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from samegrid.engine.protocols import AnyPolicy
from samegrid.jobs import ranks
from samegrid.jobs.progress import no_progress, progress_bar
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.runs.frozen import FrozenRun
from verify.audit import certify_frozen
from verify.certificate import Bracket, Ruin
from verify.core.finite_value import reason_value_is_remote
from verify.core.loss import bound_losses
from verify.core.passes import calibration_pass
from verify.kinds.cash_flows.best_rate import best_rate
from verify.kinds.registry import audit_of
from verify.policies.files import PolicyFile
from verify.policies.forms import as_policy
from verify.policies.guard import GuardedPolicy
from verify.settings import Settings, Tolerance, VarianceBounds


@dataclass(frozen=True)
class SpendingLoss:
    loss_percent: Bracket
    ruin: Ruin | None
    warnings: list[str]


@dataclass(frozen=True)
class SpendingRules:
    """``weights`` is None for the trained policy's. A rule of None leaves the spending to them."""

    run: FrozenRun
    weights: PolicyFile | None
    settings: Settings

    def file(self, rule: SpendingRule | None) -> PolicyFile | None:
        return as_policy(self.weights, self.run.problem, spending=rule, trained=self.run.policy)

    def guarded(self, rule: SpendingRule | None) -> GuardedPolicy:
        return GuardedPolicy(self.file(rule) or self.run.policy, self.run.problem)

    @torch.no_grad()
    def best_rates(self, rules: Sequence[SpendingRule]) -> dict[str, SpendingRule | None]:
        """By kind of rule; None where every rate can end in ruin."""
        starts = [*{rule.kind: rule for rule in rules if rule.kind != "life"}.values()]
        with no_progress():
            found = ranks.shared_map(
                lambda rule: best_rate(rule, self.guarded, self.settings.seed or 0), starts
            )
        return {rule.kind: best for rule, best in zip(starts, found, strict=True)}

    @torch.no_grad()
    def losses(self, rules: Sequence[SpendingRule | None], accelerator: str) -> list[SpendingLoss]:
        """Tables and the trained weights share their paths. Code needs a certificate each."""
        problem = self.run.problem
        alpha = (1 - self.settings.confidence) / len(rules)
        each = replace(
            self.settings,
            confidence=1 - alpha,
            states=0,
            radius="conditional",
            baseline_paths=0,
            variance_bounds=VarianceBounds(),  # a proved variance is about one policy's summands
        )
        if (self.weights and not self.weights.known_everywhere) or reason_value_is_remote(problem):
            certified = []
            with progress_bar("rules", len(rules)) as bar:
                for rule in rules:
                    certified.append(self._certified(rule, each, accelerator))
                    bar.update()
            return certified
        device = ranks.own_device(accelerator)
        for network in (self.run.dual, self.run.policy):
            network.to(device).program.forget()
        audit, guards = audit_of(self.run.dual, each, device), [*map(self.guarded, rules)]
        policies: list[AnyPolicy] = [*guards]
        paths = [each.paths] * len(rules)
        losses = bound_losses(audit, calibration_pass(audit), policies, paths, alpha)
        self.run.policy.cpu()
        return [
            SpendingLoss(
                loss.percent(problem), loss.ruin, [*filter(None, [loss.withheld]), *own.warnings()]
            )
            for loss, own in zip(losses, guards, strict=True)
        ]

    def _certified(
        self, rule: SpendingRule | None, settings: Settings, accelerator: str
    ) -> SpendingLoss:
        with no_progress():
            found = certify_frozen(self.run, self.file(rule), settings, Tolerance(), accelerator)
        self.run.policy.cpu()
        assert found.loss_percent is not None
        return SpendingLoss(found.loss_percent, found.ruin, found.warnings)
