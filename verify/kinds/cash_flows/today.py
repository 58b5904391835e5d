"""Where the optimal spending and weights lie today, and which limits bind.

The optimum's residual against any dual is at most the companion's, and its first date's terms are
known functions of its choice. A dual whose first step misprices one asset cuts off the weights
that lean too far that way.

Proof: docs/lifetimes.md, "Today's spending and weights" and "Limits that bind today".
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.ledger import LedgerAccount
from samegrid.engine.sampling import Law
from samegrid.jobs import ranks
from verify.bounds.confidence import reason_to_withhold, sparse_margin, upper_bound
from verify.bounds.far_paths import FarPaths, far_paths, where_defined
from verify.bounds.moments import Moments
from verify.bounds.rare_outcomes import reason_paths_are_too_few
from verify.certificate import Face, StateStatement
from verify.core.context import AuditContext
from verify.core.evidence import Calibration, Evidence
from verify.core.feasibility import rounding_allowance
from verify.core.value import ValueBounds
from verify.core.visits import Visit, withheld_states
from verify.kinds.cash_flows.first_date import FirstDate
from verify.kinds.cash_flows.ledger import LifeLedger
from verify.kinds.cash_flows.region import state_within
from verify.kinds.cash_flows.trials import Relaxation, choose_relaxations, choose_tilts

_UNPROVED = "verify.variance_bounds.state_residual does not cover the tilted duals"
_UNSAVED = "the optimum may save nothing today, and then any weights are optimal"


def audit_today(
    audit: AuditContext,
    calibration: Calibration,
    evidence: Evidence,
    value: ValueBounds,
    alpha: float,
) -> tuple[list[float] | None, list[StateStatement]]:
    """The interval of the optimal spending, and today's state. They share ``alpha``."""
    problem, settings = audit.problem, audit.settings
    visits = [Visit.today(problem)][: settings.states]
    if value.continuation.lower is None:
        return None, withheld_states(problem, visits, "the optimal value has no bracket")
    first = FirstDate.of(audit.dual, calibration.log_y, audit.device)
    residual = math.inf if value.residual.upper is None else value.residual.upper
    if not alpha or settings.variance_bounds.state_residual is not None:
        return first.spending(residual), withheld_states(problem, visits, _UNPROVED)

    own = evidence.samples.companion_residual
    margin = _margin(audit, own, evidence.allowance, calibration.y)
    residual = min(residual, upper_bound(own, alpha / 2, "state_residual", settings) + margin)
    savings = first.savings(residual)
    if not savings[0] > 0:
        return first.spending(residual), withheld_states(problem, visits, _UNSAVED)

    tilts, relaxations = choose_tilts(first, residual), choose_relaxations(first, residual)
    later = _later_bounds(audit, calibration, tilts, relaxations, alpha / 2)
    cuts = [first.cut(first.no_tilt, residual, savings)]
    for tilt, bound in zip(tilts, later, strict=False):
        cuts.append(first.cut(tilt, bound + first.terms(tilt, first.choice.weights[0]), savings))
    binding = {}
    for relaxed, bound in zip(relaxations, later[len(tilts) :], strict=True):
        if (gain := -bound - first.terms(first.no_tilt, relaxed.weights)) > 0:
            premium = first.least_premium(gain / relaxed.excess, value.continuation.upper)
            binding[relaxed.row] = Face("binding", premium, relaxed.excess)
    state = state_within(problem, cuts, binding)
    state = replace(state, residual_upper=residual, continuation=value.continuation)
    return first.spending(residual), [state]


def _margin(audit: AuditContext, residual: Moments, allowance: float, y: float) -> float:
    """As at a state of a lump sum, the residual is doubled for what few paths do not see."""
    margin = allowance + residual.mean * (audit.settings.bounds == "guarded")
    return margin + sparse_margin(residual, y, margin)


def _later_bounds(
    audit: AuditContext,
    calibration: Calibration,
    tilts: Tensor,
    relaxations: list[Relaxation],
    alpha: float,
) -> list[float]:
    """On the residual after today, for each tilt and then each relaxation, from fresh paths."""
    problem, settings, count = audit.problem, audit.settings, len(tilts) + len(relaxations)
    if not count:
        return []

    def summands(shocks: Shocks) -> tuple[Tensor, float]:
        return _summands(audit, calibration.log_y, tilts, relaxations, shocks)

    parts = ranks.shared_map(summands, audit.blocks(Bank.TEST, settings.state_paths, step=1))
    samples = Moments.of_rows(torch.cat([part[0] for part in parts], dim=1))

    def extended(far: FarPaths | None) -> list[Moments]:
        if far is None:
            return samples
        values = summands(far)[0].to(audit.device)
        return [far.extend(*pair) for pair in zip(samples, values, strict=True)]

    far = far_paths(problem, 0, audit.seed, audit.device)
    residual, utility, budget, *later = where_defined(problem, far, extended)
    margin = _margin(audit, residual, calibration.y * max(part[1] for part in parts), calibration.y)
    too_few = reason_paths_are_too_few(problem, settings.state_paths)
    if too_few or reason_to_withhold(residual, utility, budget, margin):
        return [math.inf] * count
    return [upper_bound(own, alpha / count, "state_residual", settings) + margin for own in later]


def _summands(
    audit: AuditContext, log_y: float, tilts: Tensor, relaxations: list[Relaxation], shocks: Shocks
) -> tuple[Tensor, float]:
    """The companion's three checks and each trial's residual after today; and the allowance."""
    policies = [relaxed.then(audit.dual) for relaxed in relaxations]
    steps = audit.walk([shocks], policies, Law.COMPANION)
    ledger = LifeLedger(first := next(steps))
    ledger.book(first)
    companion = ledger.companion
    for account in ledger.policies:  # today's charges and weights are dealt with exactly
        account.compensator, account.excess = 0 * account.compensator, companion.excess
    at_first = companion.compensator
    for step in steps:
        ledger.book(step)

    def later(account: LedgerAccount, charges: Tensor, log_scale: Tensor) -> Tensor:
        payouts = account.payouts[first.dual.deflator.network.life.spends :]
        defects = (payout.fenchel(ledger.utility, log_scale) for payout in payouts)
        return sum(defects, log_scale.exp() * charges)

    untilted = torch.full_like(at_first, log_y)
    summands = [
        ledger.residual(companion, log_y),
        ledger.utility_weight(companion),
        ledger.budget(companion) - ledger.funding() + 1,
        *(
            later(companion, companion.compensator - at_first, log_y + first.dual.tilted(tilt))
            for tilt in tilts
        ),
        *(later(account, account.compensator, untilted) for account in ledger.policies),
    ]
    allowance = max(rounding_allowance(ledger, account) for account in ledger.audited)
    return torch.stack(summands).cpu(), allowance
