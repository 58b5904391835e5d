"""The statements of a certificate with costs, in order."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks
from samegrid.kinds.costs.policy import TradingPolicy
from samegrid.networks.base import Policy
from verify.baselines.losses import Loss, audit_baselines
from verify.certificate import Radius
from verify.core.finite_value import reason_value_is_remote
from verify.kinds.costs.evidence import Bench
from verify.kinds.costs.losses import bound_losses, outcome
from verify.kinds.costs.rounding import rounding_allowance
from verify.kinds.costs.today import audit_today
from verify.kinds.frictionless.visits import Visit, withheld_states
from verify.policies.examination import examine, run_test_pass
from verify.results import Results
from verify.settings import Settings
from verify.start_weights import start_weights

ONLY_TODAY = (
    "with costs the optimal weights depend on the holdings, and only a certificate bounds them, "
    "for today's state and the problem's own holdings"
)


def audit_trading(bench: Bench, policy: Any, budget: dict[str, float]) -> Results:
    """``policy`` is the run's own, or a user's under its guard."""
    problem, settings = bench.dual.problem, bench.settings
    policies = [] if _is_companion(bench, policy) else [policy]
    today, calibration = start_weights(problem, policy, bench.device), bench.calibrate()

    def summand(shocks: Shocks, start: Tensor | None) -> Tensor:
        shifted = replace(bench, settings=replace(settings, sampling="shifted"))
        books = shifted.books(shocks, policies, start)
        rounding_allowance(books, books.audited[0])
        return books.residual(books.audited[0], calibration.log_y) / calibration.y

    def bound(rules: list[Policy], smaller: Settings) -> list[Loss]:
        own = replace(bench, settings=smaller)
        return [found.loss for found in bound_losses(own, calibration, rules, budget["baselines"])]

    findings = examine(policy, summand, settings, bench.seed, bench.device)
    (seen,), findings = run_test_pass(
        policy, findings, lambda own: bench.test(calibration, policies, own)
    )
    result = outcome(bench, calibration, seen, findings, budget["residual"])
    value, baselines = result.value, {}
    if remote_value := reason_value_is_remote(problem):
        value = value.withheld(remote_value)
    elif "baselines" in budget:
        baselines = audit_baselines(problem, settings, bench.device, bound)
    radius = Radius(None, dict.fromkeys(problem.market.assets), "none", ONLY_TODAY)
    visits = [Visit(0, 0, problem.start(1)[0])][: settings.states]
    if budget["states"] and value.continuation.lower is not None:
        states = [audit_today(bench, calibration, value.continuation, budget["states"])]
    else:
        states = withheld_states(problem, visits, "the optimal value has no bracket")
    return Results(
        y=calibration.y,
        value=value,
        radius=radius,
        start_weights=today,
        states=states,
        baselines=baselines,
        turnover_per_year=result.turnover_per_year,
        costs_bp_per_year=result.costs_bp_per_year,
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
