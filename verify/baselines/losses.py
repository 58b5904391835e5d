"""Brackets on the losses of several of our own policies, against one dual."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from samegrid.jobs import ranks
from samegrid.jobs.progress import no_progress
from samegrid.model.problem import Problem
from samegrid.networks.base import Policy
from verify.baselines.policies import baseline_policies
from verify.certificate import Baseline, Bracket
from verify.core.calibration import Calibration
from verify.core.passes import Audit, residual_pass
from verify.core.value import STATEMENTS, loss_in_bp, value_bounds
from verify.policies.findings import NOTHING_HIDDEN
from verify.settings import Settings, VarianceBounds
from verify.start_weights import start_weights


@dataclass(frozen=True)
class Loss:
    bp_per_year: Bracket
    dual_gap_bp: float  # roughly, the part of the bracket's width that no more paths remove
    withheld: str | None

    @classmethod
    def of(cls, bracket: Bracket, dual_gap_bp: float, warnings: list[str]) -> "Loss":
        return cls(bracket, dual_gap_bp, " ".join(warnings) if bracket.upper is None else None)


def bound_loss(audit: Audit, calibration: Calibration, alpha: float) -> Loss:
    """The bracket holds except with chance ``alpha``.

    Nothing here looks for harm in remote states, so a user's policy needs a whole certificate.
    """
    # A user's proved variances are about another policy's summands.
    settings = replace(audit.settings, variance_bounds=VarianceBounds())
    problem = audit.dual.problem
    with no_progress():
        evidence = residual_pass(replace(audit, settings=settings), calibration)
    value = value_bounds(
        problem, evidence, NOTHING_HIDDEN, calibration.y, alpha / len(STATEMENTS), settings
    )
    gap = loss_in_bp(problem, value.residual.companion_mean, calibration.y)
    return Loss.of(value.loss_bp_per_year, gap, value.warnings)


def bound_each(
    audit: Audit, calibration: Calibration, alpha: float, policies: list[Policy], settings: Settings
) -> list[Loss]:
    """A pass for each policy, with an equal part of ``alpha``."""

    def bound(policy: Policy) -> Loss:
        own = replace(audit, policy=policy, settings=settings)
        return bound_loss(own, calibration, alpha / len(policies))

    return ranks.shared_map(bound, policies)


def audit_baselines(
    problem: Problem,
    settings: Settings,
    device: torch.device,
    bound: Callable[[list[Policy], Settings], list[Loss]],
) -> dict[str, Baseline]:
    """Each baseline's loss. ``bound`` gives brackets that hold together, with or without costs."""
    paths = max(256, min(settings.baseline_paths, settings.paths))
    policies = baseline_policies(problem)
    losses = bound(list(policies.values()), replace(settings, paths=paths))
    return {
        name: Baseline(
            loss.bp_per_year,
            start_weights(problem, policy, device, holdings=False),
            loss.withheld and loss.withheld.replace("verify.paths", "verify.baseline_paths"),
        )
        for (name, policy), loss in zip(policies.items(), losses, strict=True)
    }
