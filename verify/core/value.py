"""The brackets on the optimum, and the units of a loss.

Proof: docs/method.md, "Value and loss".
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from samegrid.model.problem import Problem
from samegrid.model.utility import Utility
from verify.bounds.confidence import (
    lower_bound,
    upper_bound,
)
from verify.bounds.moments import Moments
from verify.certificate import Bracket, Estimate, Residual
from verify.core.evidence import Evidence
from verify.settings import Settings

STATEMENTS = ("residual", "policy_gap", "dual_moment", "companion_value")


@dataclass(frozen=True)
class ValueBounds:
    residual: Residual
    continuation: Bracket  # q* at the start
    certainty_equivalent: Bracket
    loss_bp_per_year: Bracket
    warnings: list[str]
    all_withheld: str | None = None  # why nothing at all may be stated

    def withheld(self, reason: str) -> "ValueBounds":
        unknown, warning = Bracket(None, None), f"All bounds are withheld: {reason}."
        residual = replace(self.residual, upper=None)
        return ValueBounds(residual, unknown, unknown, Bracket(0.0, None), [warning], reason)


def continuation_bracket(
    dual_moment: Moments,
    companion_value: Moments,
    allowance: float,
    utility: Utility,
    alpha: float,
    settings: Settings,
    prefix: str = "",
) -> Bracket:
    """``E[H^p]^γ ≤ q* ≤ E[X̂^(1-γ)]``: weak duality, and the companion's feasibility."""
    if utility.myopic:
        return Bracket(1.0, 1.0)
    risk_aversion = utility.risk_aversion
    moment = lower_bound(dual_moment, alpha, prefix + "dual_moment", settings)
    value = upper_bound(companion_value, alpha, prefix + "companion_value", settings)
    lower = max(moment, 0.0) ** risk_aversion - risk_aversion * allowance
    upper = value + risk_aversion * allowance
    return Bracket(lower if lower > 0 else None, upper if 0 < upper < math.inf else None)


def loss_in_bp(problem: Problem, loss: float, continuation: float) -> float:
    """A loss of utility as basis points of certainty equivalent a year."""
    return 1e4 * problem.utility.log_loss(loss, continuation) / problem.horizon


def certainty_equivalent(
    utility: Utility, continuation: Bracket, evidence: Evidence, alpha: float, settings: Settings
) -> Bracket:
    if not utility.myopic or continuation.upper is None:
        ends = continuation.upper, continuation.lower
        return Bracket(
            *(None if q is None else float(q ** (1 / utility.weight_power)) for q in ends)
        )
    # Here q* is known, and its two statements are spent on J(π̂) ≤ V* ≤ D.
    low = lower_bound(evidence.samples.companion_value, alpha, "companion_value", settings)
    high = upper_bound(evidence.samples.dual_moment, alpha, "dual_moment", settings)
    ends = low - evidence.allowance, high + evidence.allowance
    return Bracket(*(math.exp(end) if abs(end) < 700 else None for end in ends))


def residual_record(problem: Problem, evidence: Evidence, upper: float | None) -> Residual:
    samples = evidence.samples
    own, (dual_half, primal_half) = samples.residual, evidence.halves
    apart = samples.dual_value.variance + samples.primal_value.variance
    return Residual(
        mean=own.mean,
        upper=upper,
        standard_error=own.standard_error,
        fenchel=samples.fenchel.mean
        + float(evidence.entries.get("unassigned", np.zeros(1)).sum()) / own.count,
        ledger=dict(
            zip(problem.constraints.names, evidence.mean_by_date("rows").tolist(), strict=True)
        ),
        companion_mean=samples.companion_residual.mean,
        rounding_allowance=evidence.allowance,
        effective_paths=own.effective_count(evidence.allowance),
        separate=Estimate(
            dual_half.mean - primal_half.mean,
            math.hypot(dual_half.standard_error, primal_half.standard_error),
        ),
        common_random_numbers=Estimate(
            samples.plain_residual.mean, samples.plain_residual.standard_error
        ),
        path_gain=apart / own.variance if own.standard_error > evidence.allowance else None,
    )
