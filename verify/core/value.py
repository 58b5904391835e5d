"""From the test bank's evidence to brackets on the residual, the optimum and the loss."""

import math
from dataclasses import dataclass, replace

from samegrid.model.problem import Problem
from samegrid.model.utility import Utility
from verify.bounds.confidence import (
    lower_bound,
    reason_to_withhold,
    sparse_margin,
    unseen_chance,
    upper_bound,
)
from verify.bounds.moments import Moments
from verify.certificate import Bracket, Estimate, Residual
from verify.core.least_loss import least_log_loss
from verify.core.passes import Evidence
from verify.policies.findings import Findings
from verify.settings import Settings

STATEMENTS = ("residual", "policy_gap", "dual_moment", "companion_value")
# The dual's error grows towards predictors that few paths reach. This share of its residual is
# added for what the sample has not seen there.
_UNSEEN_TAIL = 0.15
_WITHHELD = "The policy's residual bound is withheld: {}."


@dataclass(frozen=True)
class ValueBounds:
    residual: Residual
    continuation: Bracket  # q* at the start
    certainty_equivalent: Bracket
    loss_bp_per_year: Bracket
    warnings: list[str]

    def withheld(self, reason: str) -> "ValueBounds":
        unknown, warning = Bracket(None, None), f"All bounds are withheld: {reason}."
        residual = replace(self.residual, upper=None)
        return ValueBounds(residual, unknown, unknown, Bracket(0.0, None), [warning])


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


def value_bounds(
    problem: Problem,
    evidence: Evidence,
    findings: Findings,
    y: float,
    alpha: float,
    settings: Settings,
) -> ValueBounds:
    """``alpha`` is spent on each of ``STATEMENTS``."""
    samples, allowance, utility = evidence.samples, evidence.allowance, problem.utility
    advice = "More verify.paths may help" + (
        ", as will verify.sampling=shifted." if settings.sampling == "plain" else "."
    )
    sparse = {
        whose: sparse_margin(samples[f"{whose}residual"], y, allowance)
        for whose in ("companion_", "")
    }
    dual_doubt, policy_doubt = (
        reason_to_withhold(
            samples[f"{whose}residual"],
            samples[f"{whose}utility"],
            samples[f"{whose}budget"],
            allowance + margin,
            findings.mixture is not None,
        )
        for whose, margin in sparse.items()
    )
    warnings = []
    upper, continuation = None, Bracket(None, None)
    if dual_doubt:
        warnings.append(
            "The optimum, the radii and the loss's upper bound are withheld. The dual's residual "
            f"is unreliable: {dual_doubt}. {advice}"
        )
    else:
        continuation = continuation_bracket(
            samples["dual_moment"], samples["companion_value"], allowance, utility, alpha, settings
        )
    if findings.withheld:
        warnings.append(_WITHHELD.format(findings.withheld))
    elif policy_doubt and not dual_doubt:
        warnings.append(f"{_WITHHELD.format(findings.placed(policy_doubt))} {advice}")
    elif not dual_doubt:
        sampled = upper_bound(samples["residual"], alpha, "residual", settings) + allowance
        if settings.bounds == "guarded":
            sampled += _UNSEEN_TAIL * samples["companion_residual"].mean
        chance = unseen_chance(alpha, settings.paths)
        upper, reason = findings.adjust_upper_bound(sampled + sparse[""], y, chance)
        warnings += [_WITHHELD.format(reason)] if reason else []
    least = least_log_loss(utility, evidence, continuation.upper, alpha, settings)
    loss_upper = None
    if upper is not None and continuation.lower is not None:
        loss_upper = loss_in_bp(problem, upper, continuation.lower)
    elif not warnings:
        warnings.append(
            f"The loss and the radii are withheld: the optimal value is unbounded. {advice}"
        )
    if loss_upper is not None:
        warnings += findings.warnings()
    return ValueBounds(
        _residual(problem, evidence, upper),
        continuation,
        _certainty_equivalent(utility, continuation, evidence, alpha, settings),
        Bracket(1e4 * least / problem.horizon, loss_upper),
        warnings,
    )


def _certainty_equivalent(
    utility: Utility, continuation: Bracket, evidence: Evidence, alpha: float, settings: Settings
) -> Bracket:
    if not utility.myopic or continuation.upper is None:
        ends = continuation.upper, continuation.lower
        return Bracket(
            *(None if q is None else float(q ** (1 / utility.weight_power)) for q in ends)
        )
    # Here q* is known, and its two statements are spent on J(π̂) ≤ V* ≤ D.
    low = lower_bound(evidence.samples["companion_value"], alpha, "companion_value", settings)
    high = upper_bound(evidence.samples["dual_moment"], alpha, "dual_moment", settings)
    ends = low - evidence.allowance, high + evidence.allowance
    return Bracket(*(math.exp(end) if abs(end) < 700 else None for end in ends))


def _residual(problem: Problem, evidence: Evidence, upper: float | None) -> Residual:
    samples = evidence.samples
    own, (dual_half, primal_half) = samples["residual"], evidence.halves
    apart = samples["dual_value"].variance + samples["primal_value"].variance
    return Residual(
        mean=own.mean,
        upper=upper,
        standard_error=own.standard_error,
        fenchel=samples["fenchel"].mean + evidence.unassigned / own.count,
        ledger=dict(
            zip(problem.constraints.names, (evidence.ledger.T / own.count).tolist(), strict=True)
        ),
        companion_mean=samples["companion_residual"].mean,
        rounding_allowance=evidence.allowance,
        effective_paths=own.effective_count(evidence.allowance),
        separate=Estimate(
            dual_half.mean - primal_half.mean,
            math.hypot(dual_half.standard_error, primal_half.standard_error),
        ),
        common_random_numbers=Estimate(samples["common"].mean, samples["common"].standard_error),
        path_gain=apart / own.variance if own.standard_error > evidence.allowance else None,
    )
