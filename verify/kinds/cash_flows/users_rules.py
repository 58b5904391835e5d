"""What a certificate adds for a user's rule: ruin, and what its spending and its weights cost.

Proof: docs/spending.md, "Ruin" and "Spending and weights".
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from samegrid.engine.protocols import AnyPolicy
from samegrid.model.problem import Problem
from verify.bounds.confidence import reason_to_withhold
from verify.bounds.moments import Moments
from verify.certificate import Bracket, Estimate, Residual, Ruin
from verify.core.context import Statements
from verify.core.evidence import Evidence
from verify.core.value import ValueBounds, loss_in_bp
from verify.policies.arguments import spends
from verify.policies.findings import Findings
from verify.policies.guard import GuardedPolicy
from verify.policies.ruin import EVERYTHING, ruin_sentence, ruinous_loss_bp


def walked_policies(policy: AnyPolicy, trained: AnyPolicy, findings: Findings) -> list[AnyPolicy]:
    """The policy, unless it is ruined; then its weights with the trained policy's spending, if it
    has both of its own."""

    def weights_alone(*state: Tensor) -> tuple[Tensor, Tensor]:
        return trained(*state)[0], policy(*state)[1]

    both = isinstance(policy, GuardedPolicy) and len(policy.own_parts) == 2
    return [policy] * (findings.ruin is None) + [weights_alone] * both


def with_ruin_and_split(
    stated: Statements, policy: AnyPolicy, findings: Findings, seen: Sequence[Evidence]
) -> Statements:
    """``seen`` is the evidence of ``walked_policies``."""
    if not (isinstance(policy, GuardedPolicy) and spends(policy.problem)):
        return stated
    problem, value = policy.problem, stated.value

    def estimate(evidence: Evidence) -> Estimate | None:
        samples, shifted = evidence.samples, findings.mixture is not None
        floor = evidence.allowance
        doubt = reason_to_withhold(
            samples.residual, samples.utility, samples.budget, floor, shifted
        )
        return None if doubt else estimated_loss(problem, samples.policy_gap, value.continuation)

    nothing, whole = Estimate(0.0, 0.0), None
    if findings.ruin:
        whole = Estimate(100.0, 0.0)
    elif value.loss_bp_per_year.upper is not None:
        whole = estimated_loss(problem, seen[0].samples.policy_gap, value.continuation)
    weights = whole if "spending" not in policy.own_parts else nothing
    if len(policy.own_parts) == 2:
        weights = estimate(seen[-1])
    spending = nothing if "spending" not in policy.own_parts else None
    if spending is None and whole and weights:
        error = whole.standard_error + weights.standard_error
        spending = Estimate(whole.mean - weights.mean, error)
    fields = {**stated.fields, "loss_split": {"spending": spending, "weights": weights}}
    if findings.ruin is None:
        return replace(stated, fields=fields)
    optimum = value.certainty_equivalent
    fields |= {"ruin": findings.ruin, "loss_percent": EVERYTHING, "loss_money": optimum}
    return replace(stated, value=_ruined(value, findings.ruin, problem), fields=fields)


def estimated_loss(problem: Problem, gap: Moments, continuation: Bracket) -> Estimate | None:
    """In percent, against the companion, from the gap between their residuals."""
    if continuation.lower is None or continuation.upper is None:
        return None
    middle, mean = (continuation.lower + continuation.upper) / 2, max(gap.mean, 0.0)
    ends = Bracket(*(loss_in_bp(problem, x, middle) for x in (mean, mean + gap.standard_error)))
    percent = ends.as_percent(problem.horizon)
    return Estimate(percent.lower or 0.0, (percent.upper or 0.0) - (percent.lower or 0.0))


def _ruined(value: ValueBounds, ruin: Ruin, problem: Problem) -> ValueBounds:
    """The test bank was read for the optimum alone, so no figure of it is the rule's."""
    seen, infinite = value.residual, Estimate(math.inf, math.inf)

    def unknown(entries: dict[str, list[float]]) -> dict[str, list[float]]:
        return {name: [math.nan] * len(dates) for name, dates in entries.items()}

    residual = Residual(
        mean=math.inf,
        upper=None,
        standard_error=math.inf,
        fenchel=math.inf,
        ledger=unknown(seen.ledger),
        companion_mean=seen.companion_mean,
        rounding_allowance=seen.rounding_allowance,
        effective_paths=0.0,
        separate=infinite,
        common_random_numbers=infinite,
        path_gain=None,
        causes=seen.causes and unknown(seen.causes),
    )
    of_the_optimum = value.warnings if value.certainty_equivalent.upper is None else []
    warnings = [ruin_sentence(ruin, problem), *of_the_optimum]
    loss = ruinous_loss_bp(problem)
    return replace(value, residual=residual, loss_bp_per_year=loss, warnings=warnings)
