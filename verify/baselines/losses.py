"""Brackets on the losses of several of our own policies, against one dual."""

from dataclasses import dataclass, replace

import torch

from samegrid.jobs import ranks
from samegrid.jobs.progress import no_progress
from samegrid.model.problem import Problem
from samegrid.model.state import Portfolio, State
from samegrid.networks.base import Policy
from verify.baselines.policies import baseline_policies
from verify.certificate import Baseline, Bracket
from verify.horizon.calibration import Calibration
from verify.horizon.residual import Audit, residual_pass
from verify.horizon.value import STATEMENTS, loss_in_bp, value_bounds
from verify.policies.findings import NOTHING_HIDDEN
from verify.settings import VarianceBounds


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


def audit_baselines(audit: Audit, calibration: Calibration, alpha: float) -> dict[str, Baseline]:
    """Each baseline's loss, with an equal part of ``alpha``."""
    problem, paths = audit.dual.problem, min(audit.settings.baseline_paths, audit.settings.paths)
    if not paths:
        return {}
    settings = replace(audit.settings, paths=max(paths, 256))
    policies = baseline_policies(problem)

    def baseline(policy: Policy) -> Baseline:
        own = replace(audit, policy=policy, settings=settings)
        loss = bound_loss(own, calibration, alpha / len(policies))
        return Baseline(
            loss.bp_per_year,
            _start_weights(problem, policy, audit.device),
            loss.withheld and loss.withheld.replace("verify.paths", "verify.baseline_paths"),
        )

    return dict(zip(policies, ranks.shared_map(baseline, list(policies.values())), strict=True))


def _start_weights(problem: Problem, policy: Policy, device: torch.device) -> dict[str, float]:
    state = State.today(problem, 1, device)
    weights = policy(*Portfolio.starting_at(state).policy_arguments(state))
    return dict(zip(problem.market.assets, weights[0].tolist(), strict=True))
