"""From the test bank's evidence to the brackets on one policy's loss.

Proof: docs/method.md, "Value and loss" and "Confidence".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from samegrid.engine.protocols import AnyPolicy
from samegrid.jobs import ranks
from samegrid.jobs.progress import no_progress
from samegrid.model.problem import Problem
from verify.bounds.confidence import reason_to_withhold, sparse_margin, unseen_chance, upper_bound
from verify.bounds.rare_outcomes import reason_paths_are_too_few
from verify.certificate import Bracket, Ruin
from verify.core.context import AuditContext
from verify.core.evidence import Calibration, Evidence
from verify.core.least_loss import least_log_loss
from verify.core.passes import residual_pass
from verify.core.value import (
    STATEMENTS,
    ValueBounds,
    certainty_equivalent,
    loss_in_bp,
    residual_record,
)
from verify.policies.examination import screen_spending_rules
from verify.policies.findings import Findings
from verify.policies.ruin import EVERYTHING, ruin_sentence, ruinous_loss_bp
from verify.settings import VarianceBounds

# The dual's error grows towards predictors that few paths reach. This share of its residual is
# added for what the sample has not seen there.
_UNSEEN_TAIL = 0.15
_WITHHELD = "The policy's residual bound is withheld: {}."


def value_bounds(
    audit: AuditContext, evidence: Evidence, findings: Findings, y: float, alpha: float
) -> ValueBounds:
    """Bound the residual and q*, unless the evidence is in doubt, and from them the loss.

    ``alpha`` is spent on each of ``STATEMENTS``. docs/auditing.md lists the upper bound's terms.
    """
    problem, settings = audit.problem, audit.settings
    samples, allowance, drifted = evidence.samples, evidence.allowance, findings.mixture is not None
    advice = "More verify.paths may help" + (
        ", as will verify.sampling=shifted." if settings.sampling == "plain" else "."
    )
    dual_doubt = evidence.dual_doubt or reason_to_withhold(
        samples.companion_residual,
        samples.companion_utility,
        samples.companion_budget,
        allowance + sparse_margin(samples.companion_residual, y, allowance),
        drifted,
    )
    sparse = sparse_margin(samples.residual, y, allowance)
    policy_doubt = evidence.policy_doubt or reason_to_withhold(
        samples.residual, samples.utility, samples.budget, allowance + sparse, drifted
    )
    warnings = []
    upper, continuation = None, Bracket(None, None)
    if dual_doubt:
        warnings.append(
            "The optimum, the radii and the loss's upper bound are withheld. The dual's residual "
            f"is unreliable: {dual_doubt}. {advice}"
        )
    else:
        continuation = audit.continuation(evidence, alpha)
    if findings.withheld:
        warnings.append(_WITHHELD.format(findings.withheld))
    elif policy_doubt and not dual_doubt:
        warnings.append(f"{_WITHHELD.format(findings.placed(policy_doubt))} {advice}")
    elif not dual_doubt:
        sampled = upper_bound(samples.residual, alpha, "residual", settings) + allowance
        if settings.bounds == "guarded":
            sampled += _UNSEEN_TAIL * samples.companion_residual.mean
        chance = unseen_chance(alpha, settings.paths)
        upper, reason = findings.adjust_upper_bound(sampled + sparse, y, chance)
        warnings += [_WITHHELD.format(reason)] if reason else []
    least = least_log_loss(problem.utility, evidence, continuation.upper, alpha, settings)
    loss_upper = None
    if upper is not None and continuation.lower is not None:
        loss_upper = loss_in_bp(problem, upper, continuation.lower)
    elif not warnings:
        warnings.append(
            f"The loss and the radii are withheld: the optimal value is unbounded. {advice}"
        )
    if loss_upper is not None:
        warnings += findings.warnings()
    bounds = ValueBounds(
        residual_record(problem, evidence, upper),
        continuation,
        certainty_equivalent(problem.utility, continuation, evidence, alpha, settings),
        Bracket(1e4 * least / problem.horizon, loss_upper),
        warnings,
    )
    too_few = reason_paths_are_too_few(problem, settings.paths)
    return bounds.withheld(too_few) if too_few else bounds


@dataclass(frozen=True)
class Loss:
    bp_per_year: Bracket
    dual_gap_bp: float  # roughly, the part of the bracket's width that no more paths remove
    withheld: str | None
    ruin: Ruin | None = None

    def percent(self, problem: Problem) -> Bracket:
        return EVERYTHING if self.ruin else self.bp_per_year.as_percent(problem.horizon)

    @classmethod
    def ruined(cls, ruin: Ruin, problem: Problem) -> "Loss":
        return cls(ruinous_loss_bp(problem), 0.0, ruin_sentence(ruin, problem), ruin)

    @classmethod
    def of(cls, bracket: Bracket, dual_gap_bp: float, warnings: list[str]) -> "Loss":
        return cls(bracket, dual_gap_bp, " ".join(warnings) if bracket.upper is None else None)


def bound_losses(
    audit: AuditContext,
    calibration: Calibration,
    policies: Sequence[AnyPolicy],
    paths: Sequence[int],
    alpha: float,
) -> list[Loss]:
    """Our own policies, each on at least its ``paths``. Each bracket spends ``alpha``.

    Named spending rules are checked for ruin, and some paths are sent into bear markets. Nothing
    else looks for harm in remote states, so a user's code needs a whole certificate.
    """
    problem = audit.problem
    findings = screen_spending_rules(policies, audit.settings, audit.seed)
    ruins = [found.ruin for found in findings]

    def bound(group: Sequence[int]) -> list[Loss]:
        # A user's proved variances are about another policy's summands.
        own = audit.changed(paths=max(paths[i] for i in group), variance_bounds=VarianceBounds())
        with no_progress():
            shared = replace(findings[group[0]], withheld=None)
            seen = residual_pass(own, calibration, [policies[i] for i in group], shared)
        losses, y = [], calibration.y
        for i, evidence in zip(group, seen, strict=True):
            value = value_bounds(own, evidence, findings[i], y, alpha / len(STATEMENTS))
            gap = loss_in_bp(audit.problem, value.residual.companion_mean, y)
            losses.append(Loss.of(value.loss_bp_per_year, gap, value.warnings))
        return losses

    others = [index for index, ruin in enumerate(ruins) if ruin is None]
    if audit.shares_paths and others:
        bounded = iter(bound(others))
    else:
        bounded = iter(ranks.shared_map(lambda index: bound([index])[0], others))
    return [Loss.ruined(ruin, problem) if ruin else next(bounded) for ruin in ruins]
