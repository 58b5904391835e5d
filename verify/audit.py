"""One certificate from frozen networks: the order of the steps, and the error budget.

Proof: docs/method.md, "Confidence".
"""

import platform
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

import samegrid
from samegrid.engine.protocols import AnyPolicy
from samegrid.jobs import ranks
from samegrid.kinds.following import start_weights
from samegrid.runs.frozen import FrozenRun, weights_sha256
from verify.attribution import attribute_loss
from verify.certificate import Baseline, CertificateRecord, StateStatement, finite_or_null
from verify.core.context import AuditContext
from verify.core.evidence import Calibration
from verify.core.finite_value import ASSUMPTION, reason_value_is_remote
from verify.core.loss import bound_losses, value_bounds
from verify.core.passes import calibration_pass, policy_summand, residual_pass
from verify.core.value import STATEMENTS
from verify.core.verdict import decide
from verify.core.visits import Visit, withheld_states
from verify.kinds.registry import audit_of
from verify.own_ranges import with_own_ranges_noted
from verify.policies.examination import examine, run_test_pass
from verify.policies.guard import GuardedPolicy
from verify.policies.identity import policy_identity
from verify.settings import Settings, Tolerance

_PLAIN_SAMPLING = (
    "Plain sampling can miss the rare paths that carry expected utility, and its bounds can then "
    "hold far less often than stated. verify.sampling=shifted does not have this fault."
)


@torch.no_grad()
def certify_frozen(
    run: FrozenRun,
    users_policy: AnyPolicy | None,
    settings: Settings,
    tolerance: Tolerance,
    accelerator: str = "auto",
) -> CertificateRecord:
    """The certificate of a user's policy, or of the run's own."""
    audit, problem = _prepared_audit(run, settings, accelerator), run.problem
    policy = run.policy if users_policy is None else GuardedPolicy(users_policy, problem)
    alphas = error_budget(settings, audit.restarts)
    today = start_weights(problem, policy, audit.device)

    # All that is chosen is chosen here, before the test bank is read.
    calibration = calibration_pass(audit)
    summand = policy_summand(audit, calibration, policy)  # what the search for harm maximises
    findings = examine(policy, summand, settings, audit.seed, audit.device)

    # The first policy walked is the audited one. With none, the evidence is the companion's.
    walked = (
        [] if audit.is_companion(policy) else audit.policies_to_walk(policy, run.policy, findings)
    )
    seen, findings = run_test_pass(
        policy, findings, lambda found: residual_pass(audit, calibration, walked, found)
    )
    evidence = seen[0]
    value = value_bounds(audit, evidence, findings, calibration.y, alphas["residual"])
    if remote_value := reason_value_is_remote(problem):
        value = value.withheld(remote_value)
    stated = audit.statements(policy, calibration, evidence, value, alphas)
    stated = audit.with_own_findings(stated, policy, findings, seen)
    baselines = {}
    if "baselines" in alphas and not remote_value:
        baselines = _baselines(audit, calibration, alphas["baselines"])

    value = stated.value
    verdict, advice = decide(
        tolerance,
        value.residual,
        value.loss_bp_per_year,
        stated.radius,
        settings.paths,
        problem.horizon,
    )
    warnings = problem.warnings() + value.warnings
    warnings += [_PLAIN_SAMPLING] * (settings.sampling == "plain") + stated.warnings
    provenance = _provenance(run, audit, alphas) | {"y": calibration.y}
    if isinstance(policy, GuardedPolicy):
        warnings += policy.warnings()
        provenance |= policy_identity(run, policy.policy)
        if periods := attribute_loss(audit, calibration, value, policy, run.policy):
            fields = {**stated.fields, "loss_by_period": periods}
            stated = replace(stated, fields=fields)
    return CertificateRecord(
        confidence=settings.confidence,
        verdict=verdict,
        tolerance=asdict(tolerance),
        advice=advice,
        residual=value.residual,
        loss_bp_per_year=value.loss_bp_per_year,
        optimal_certainty_equivalent=value.certainty_equivalent,
        radius=stated.radius,
        start_weights=today,
        states=[with_own_ranges_noted(problem, own) for own in stated.states[:1]]
        + stated.states[1:],
        exclusions=stated.exclusions,
        baselines=baselines,
        warnings=warnings,
        provenance=provenance,
        **stated.fields,
    )


@torch.no_grad()
def certify_state(
    run: FrozenRun, step: int, predictors: list[float], settings: Settings
) -> StateStatement:
    """One state of the user's choice, with the whole error budget to itself."""
    visit = Visit(0, step, torch.tensor(predictors, dtype=torch.float64))
    if remote_value := reason_value_is_remote(run.problem):
        return withheld_states(run.problem, [visit], remote_value)[0]
    audit = _prepared_audit(run, settings, "cpu")
    stated = audit.state_statement(visit, 1 - settings.confidence, run.policy)
    return with_own_ranges_noted(run.problem, stated)


def error_budget(settings: Settings, restarts: bool = True) -> dict[str, float]:
    """The chance that each statement is false: half for the whole horizon, half for the rest."""
    statements = [*STATEMENTS, *["weight"] * (restarts and settings.radius != "conditional")]
    alpha = 1 - settings.confidence
    baselines = {"baselines": alpha / 10} if settings.baseline_paths else {}
    for_baselines = sum(baselines.values())
    for_states = alpha / 2 - for_baselines if settings.states else 0.0
    for_horizon = alpha / 2 if settings.states else alpha - for_baselines
    alphas = dict.fromkeys(statements, for_horizon / len(statements))
    return alphas | {"states": for_states} | baselines


def _prepared_audit(run: FrozenRun, settings: Settings, accelerator: str) -> AuditContext:
    device = ranks.own_device(accelerator)
    for network in (run.dual, run.policy):
        network.to(device).program.forget()  # a result must not depend on earlier calls
    return audit_of(run.dual, settings, device)


def _baselines(audit: AuditContext, calibration: Calibration, alpha: float) -> dict[str, Baseline]:
    """The simple rules' losses, which share ``alpha``."""
    policies = audit.baseline_policies()
    paths = [max(256, min(audit.settings.baseline_paths, audit.settings.paths))] * len(policies)
    losses = bound_losses(audit, calibration, [*policies.values()], paths, alpha / len(policies))
    return {
        name: Baseline(
            loss.bp_per_year,
            start_weights(audit.problem, policy, audit.device),
            loss.withheld and loss.withheld.replace("verify.paths", "verify.baseline_paths"),
            loss.percent(audit.problem) if audit.problem.life else None,
        )
        for (name, policy), loss in zip(policies.items(), losses, strict=True)
    }


def _provenance(run: FrozenRun, audit: AuditContext, alphas: Mapping[str, float]) -> dict[str, Any]:
    problem, settings = run.problem, audit.settings
    supplied = [
        name for name, bound in asdict(settings.variance_bounds).items() if bound is not None
    ]
    return {
        "problem_sha256": problem.sha256(),
        "horizon": problem.horizon,
        "steps": problem.steps,
        "risk_aversion": problem.risk_aversion,
        **({} if problem.initial_wealth == 1 else {"initial_wealth": problem.initial_wealth}),
        **({} if problem.age is None else {"age": problem.age}),
        "predictors": list(problem.market.predictors),
        **policy_identity(run, None),
        "dual_sha256": weights_sha256(run.dual),
        "seed": audit.seed,
        "paths": settings.paths,
        "settings": finite_or_null(asdict(settings)),
        "error_budget": alphas,
        "finite_sample_statements": supplied,
        **({} if problem.market.has_finite_value else {"assumptions": [ASSUMPTION]}),
        "device": audit.device.type,
        "versions": {
            "samegrid": samegrid.__version__,
            "torch": str(torch.__version__),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
    }
