"""One certificate, from frozen networks to typed result."""

import platform
from dataclasses import asdict, replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch

import samegrid
from samegrid.jobs import ranks
from samegrid.kinds.costs.dual import TradingDual
from samegrid.networks.base import Policy
from samegrid.runs.frozen import FrozenRun, weights_sha256
from verify.baselines.losses import audit_baselines, bound_each
from verify.certificate import CertificateRecord, State, finite_or_null
from verify.core.finite_value import ASSUMPTION, reason_value_is_remote
from verify.core.passes import Audit, calibration_pass, policy_summand, residual_pass
from verify.core.value import STATEMENTS, value_bounds
from verify.core.verdict import decide
from verify.kinds.costs.audit import ONLY_TODAY, audit_trading
from verify.kinds.costs.evidence import Bench
from verify.kinds.frictionless import radius as radii
from verify.kinds.frictionless.exclusions import exclusions
from verify.kinds.frictionless.states import audit_states
from verify.kinds.frictionless.visits import Visit, draw_visits, withheld_states
from verify.policies.examination import examine, run_test_pass
from verify.policies.guard import GuardedPolicy
from verify.policies.identity import policy_identity
from verify.results import Results
from verify.settings import Settings, Tolerance
from verify.start_weights import start_weights

_PLAIN_SAMPLING = (
    "Plain sampling can miss the rare paths that carry expected utility, and its bounds can then "
    "hold far less often than stated. verify.sampling=shifted does not have this fault."
)


@torch.no_grad()
def certify_frozen(
    run: FrozenRun,
    policy: Policy | None,
    settings: Settings,
    tolerance: Tolerance,
    accelerator: str = "auto",
) -> CertificateRecord:
    audit = _audit(run, policy, settings, accelerator)
    if run.problem.costs is None:
        budget = error_budget(settings)
        results = _audit_frictionless(audit, budget)
    else:
        budget = error_budget(replace(settings, radius="conditional"))
        bench = Bench(cast(TradingDual, run.dual), settings, audit.seed, audit.device)
        results = audit_trading(bench, audit.policy, budget)
    return _certificate(run, audit, tolerance, budget, results)


def _audit_frictionless(audit: Audit, budget: dict[str, float]) -> Results:
    problem, settings = audit.dual.problem, audit.settings
    today = start_weights(problem, audit.policy, audit.device)
    calibration = calibration_pass(audit)
    summand = policy_summand(audit, calibration)
    findings = examine(audit.policy, summand, settings, audit.seed, audit.device)
    evidence, findings = run_test_pass(
        audit.policy, findings, partial(residual_pass, audit, calibration)
    )
    value = value_bounds(problem, evidence, findings, calibration.y, budget["residual"], settings)
    visits = draw_visits(audit)
    if remote_value := reason_value_is_remote(problem):
        value, states = value.withheld(remote_value), withheld_states(problem, visits, remote_value)
    else:
        states = audit_states(audit, visits, budget["states"] / max(1, len(visits)))
    upper = value.residual.upper
    radius = conditional = radii.conditional_radius(problem, upper, value.continuation.lower)
    if settings.radius != "conditional":
        radius = radii.restart_radius(
            problem, upper, visits[1:], states[1:], budget["weight"], settings
        )
    warnings, baselines = [], {}
    withheld = [state.withheld for state in states if state.withheld]
    if withheld and not remote_value:
        warnings.append(
            f"Weight intervals are withheld at {len(withheld)} of {len(states)} states; at the "
            f"first, {withheld[0]}. More verify.state_paths may help."
        )
    if "baselines" in budget and not remote_value:
        bound = partial(bound_each, audit, calibration, budget["baselines"])
        baselines = audit_baselines(problem, settings, audit.device, bound)
    excluded = exclusions(problem, upper, conditional.weight_lower)
    return Results(calibration.y, value, radius, today, states, baselines, excluded, warnings)


def _certificate(
    run: FrozenRun, audit: Audit, tolerance: Tolerance, budget: dict[str, float], results: Results
) -> CertificateRecord:
    settings, value = audit.settings, results.value
    verdict, advice = decide(
        tolerance, value.residual, value.loss_bp_per_year, results.radius, settings.paths
    )
    warnings = run.problem.warnings() + value.warnings
    warnings += [_PLAIN_SAMPLING] * (settings.sampling == "plain") + results.state_warnings
    provenance = _provenance(run, audit, budget) | {"y": results.y}
    if isinstance(audit.policy, GuardedPolicy):
        warnings += audit.policy.warnings()
        provenance |= policy_identity(run, audit.policy.policy)
    return CertificateRecord(
        confidence=settings.confidence,
        verdict=verdict,
        tolerance=asdict(tolerance),
        advice=advice,
        residual=value.residual,
        loss_bp_per_year=value.loss_bp_per_year,
        optimal_certainty_equivalent=value.certainty_equivalent,
        radius=results.radius,
        start_weights=results.start_weights,
        states=results.states,
        baselines=results.baselines,
        exclusions=results.exclusions,
        warnings=warnings,
        provenance=provenance,
        turnover_per_year=results.turnover_per_year,
        costs_bp_per_year=results.costs_bp_per_year,
    )


@torch.no_grad()
def certify_state(run: FrozenRun, step: int, predictors: list[float], settings: Settings) -> State:
    """One state of the user's choice, with the whole error budget to itself."""
    visit = Visit(0, step, torch.tensor(predictors, dtype=torch.float64))
    if run.problem.costs is not None:
        return withheld_states(run.problem, [visit], ONLY_TODAY)[0]
    if remote_value := reason_value_is_remote(run.problem):
        return withheld_states(run.problem, [visit], remote_value)[0]
    return audit_states(_audit(run, None, settings, "cpu"), [visit], 1 - settings.confidence)[0]


def error_budget(settings: Settings) -> dict[str, float]:
    """The chance that each statement is false: half for the whole horizon, half for the rest."""
    statements = [*STATEMENTS, *["weight"] * (settings.radius != "conditional")]
    alpha = 1 - settings.confidence
    baselines = {"baselines": alpha / 10} if settings.baseline_paths else {}
    for_baselines = sum(baselines.values())
    for_states = alpha / 2 - for_baselines if settings.states else 0.0
    for_horizon = alpha / 2 if settings.states else alpha - for_baselines
    budget = dict.fromkeys(statements, for_horizon / len(statements))
    return budget | {"states": for_states} | baselines


def _audit(run: FrozenRun, policy: Policy | None, settings: Settings, accelerator: str) -> Audit:
    device = ranks.own_device(accelerator)
    for network in (run.dual, run.policy):
        network.to(device).program.forget()
    audited = run.policy if policy is None else GuardedPolicy(policy, run.problem)
    return Audit(run.dual, audited, settings, settings.seed or 0, device)


def _provenance(run: FrozenRun, audit: Audit, budget: dict[str, float]) -> dict[str, Any]:
    problem, settings = run.problem, audit.settings
    supplied = [
        name for name, bound in asdict(settings.variance_bounds).items() if bound is not None
    ]
    return {
        "problem_sha256": problem.sha256(),
        "horizon": problem.horizon,
        "steps": problem.steps,
        "risk_aversion": problem.risk_aversion,
        "predictors": list(problem.market.predictors),
        **policy_identity(run, None),
        "dual_sha256": weights_sha256(run.dual),
        "seed": audit.seed,
        "paths": settings.paths,
        "settings": finite_or_null(asdict(settings)),
        "error_budget": budget,
        "finite_sample_statements": supplied,
        **({} if problem.market.factor_form() else {"assumptions": [ASSUMPTION]}),
        "device": audit.device.type,
        "versions": {
            "samegrid": samegrid.__version__,
            "torch": str(torch.__version__),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
    }
