"""One certificate with costs, from frozen networks to typed result."""

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from samegrid.simulation.banks import Shocks
from samegrid.trading.policy import TradingPolicy
from verify.baselines.policies import baseline_policies
from verify.certificate import Baseline, Certificate, Radius
from verify.horizon.finite_value import reason_value_is_remote
from verify.horizon.verdict import decide
from verify.policies.examination import examine, tested
from verify.policies.guard import GuardedPolicy
from verify.settings import Tolerance
from verify.states.visits import Visit, withheld_states
from verify.trading.evidence import Bench, Calibration
from verify.trading.losses import bound_losses, outcome, reading_holdings, start_weights
from verify.trading.rounding import rounding_allowance
from verify.trading.today import audit_today

NO_CURVATURE = (
    "with costs the optimal weights depend on the holdings, and are placed only for today's state"
)


def certify_trading(
    bench: Bench,
    policy: Any,
    tolerance: Tolerance,
    budget: dict[str, float],
    provenance: dict[str, Any],
    warnings: list[str],
) -> Certificate:
    """``policy`` is the run's own, or a user's under its guard."""
    problem, settings = bench.dual.problem, bench.settings
    policies = [] if _is_companion(bench, policy) else [policy]
    today, calibration = start_weights(problem, policy, bench), bench.calibrate()

    def summand(shocks: Shocks, start: Tensor | None) -> Tensor:
        shifted = replace(bench, settings=replace(settings, sampling="shifted"))
        books = shifted.books(shocks, policies, start)
        rounding_allowance(books, books.audited[0])
        return books.residual(books.audited[0], calibration.log_y) / calibration.y

    findings = examine(policy, summand, settings, bench.seed, bench.device)
    (seen,), findings = tested(policy, findings, lambda own: bench.test(calibration, policies, own))
    result = outcome(bench, calibration, seen, findings, budget["residual"])
    value, baselines = result.value, {}
    if remote_value := reason_value_is_remote(problem):
        value = value.withheld(remote_value)
    elif "baselines" in budget:
        baselines = _baselines(bench, calibration, budget["baselines"])
    radius = Radius(None, dict.fromkeys(problem.market.assets), "none", NO_CURVATURE)
    verdict, advice = decide(
        tolerance, value.residual, value.loss_bp_per_year, radius, settings.paths
    )
    warnings = problem.warnings() + value.warnings + warnings
    provenance = provenance | {"y": calibration.y}
    if isinstance(policy, GuardedPolicy):
        warnings += policy.warnings()
        sha256 = policy.file.sha256 if policy.file else None
        provenance |= {"policy": policy.name, "policy_sha256": sha256}
    visits = [Visit(0, 0, problem.start(1)[0])][: settings.states]
    if budget["states"] and value.continuation.lower is not None:
        states = [audit_today(bench, calibration, value.continuation, budget["states"])]
    else:
        states = withheld_states(problem, visits, "the optimal value has no bracket")
    return Certificate(
        confidence=settings.confidence,
        verdict=verdict,
        tolerance=asdict(tolerance),
        advice=advice,
        residual=value.residual,
        loss_bp_per_year=value.loss_bp_per_year,
        optimal_certainty_equivalent=value.certainty_equivalent,
        radius=radius,
        start_weights=today,
        states=states,
        exclusions={},
        warnings=warnings,
        provenance=provenance,
        turnover_per_year=result.turnover_per_year,
        costs_bp_per_year=result.costs_bp_per_year,
        baselines=baselines,
    )


def _is_companion(bench: Bench, policy: Any) -> bool:
    """Then it need not be simulated twice."""
    if not isinstance(policy, TradingPolicy):
        return False
    companion = bench.dual.companion
    own, other = policy.state_dict(), companion.state_dict()
    return policy.problem.sha256() == companion.problem.sha256() and all(
        torch.equal(own[name], other[name]) for name in own
    )


def _baselines(bench: Bench, calibration: Calibration, alpha: float) -> dict[str, Baseline]:
    problem, settings = bench.dual.problem, bench.settings
    paths = max(256, min(settings.baseline_paths, settings.paths))
    policies = {name: reading_holdings(own) for name, own in baseline_policies(problem).items()}
    smaller = replace(bench, settings=replace(settings, paths=paths))
    results = bound_losses(smaller, calibration, list(policies.values()), alpha)
    baselines = {}
    for (name, policy), result in zip(policies.items(), results, strict=True):
        loss = result.value.loss_bp_per_year
        reason = " ".join(result.value.warnings).replace("verify.paths", "verify.baseline_paths")
        withheld = reason if loss.upper is None else None
        baselines[name] = Baseline(loss, start_weights(problem, policy, bench), withheld)
    return baselines
