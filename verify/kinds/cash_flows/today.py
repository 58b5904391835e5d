"""Where the optimal spending and weights lie today.

The optimum's residual against any dual is at most the companion's, and its first date's terms are
known functions of its choice. A dual whose first step misprices one asset cuts off the weights
that lean too far that way. Proof: docs/lifetimes.md, "Today's spending and weights".
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.jobs import ranks
from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from verify.bounds.confidence import reason_to_withhold, sparse_margin, upper_bound
from verify.bounds.far_paths import FarPaths, far_paths, where_defined
from verify.bounds.moments import Moments
from verify.certificate import Bracket, Face, StateStatement
from verify.core.context import AuditContext
from verify.core.evidence import Calibration, Evidence
from verify.core.feasibility import rounding_allowance
from verify.core.value import ValueBounds
from verify.core.visits import Visit, withheld_states
from verify.kinds.cash_flows.first_date import FirstDate
from verify.kinds.cash_flows.ledger import LifeLedger

_WIDEST, _MOST_ASSETS = 0.5, 20
_SMALLEST_RESIDUAL = 1e-7  # of y; a smaller tilt would drown in rounding
_SOLVER_MARGIN = 1e-6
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
    tilts = _tilts(problem, first, residual / calibration.y)
    bounds = _tilted_bounds(audit, calibration, first, tilts, alpha / 2) if len(tilts) else []
    cuts = [first.cut(tilt, bound, savings) for tilt, bound in zip(tilts, bounds, strict=False)]
    cuts.append(first.cut(tilts.new_zeros(tilts.shape[1]), residual, savings))
    return first.spending(residual), [_state(problem, cuts, residual, value.continuation)]


def _margin(audit: AuditContext, residual: Moments, allowance: float, y: float) -> float:
    """As at a state of a lump sum, the residual is doubled for what few paths do not see."""
    margin = allowance + residual.mean * (audit.settings.bounds == "guarded")
    return margin + sparse_margin(residual, y, margin)


def _tilts(problem: Problem, first: FirstDate, residual: float) -> Tensor:
    """Two tilts for each asset that can be placed, which misprice it alone. Each costs about the
    residual."""
    covariance, gamma = first.law.state.coefficients.covariance, problem.risk_aversion
    precision = torch.linalg.inv(problem.step_length * covariance.reshape(covariance.shape[-2:]))
    lengths = precision.diagonal().sqrt()
    size = math.sqrt(2 * gamma * max(residual, _SMALLEST_RESIDUAL))
    widths = size * lengths / (gamma * first.saved_share)
    assets = [i for i in widths.argsort()[:_MOST_ASSETS].tolist() if widths[i] < _WIDEST]
    tilts = size * (precision / lengths[:, None])[assets]
    return torch.cat([tilts, -tilts])


def _tilted_bounds(
    audit: AuditContext, calibration: Calibration, first: FirstDate, tilts: Tensor, alpha: float
) -> list[float]:
    """On the companion's residual against each tilted dual; none if the sample is unreliable."""
    problem, settings = audit.problem, audit.settings
    blocks = audit.blocks(Bank.TEST, settings.state_paths, step=1)
    parts = ranks.shared_map(lambda shocks: _tilted(audit, calibration, tilts, shocks), blocks)
    samples = Moments.of_rows(torch.cat([part[0] for part in parts], dim=1))

    def extended(far: FarPaths | None) -> list[Moments]:
        if far is None:
            return samples
        values = _tilted(audit, calibration, tilts, far)[0].to(audit.device)
        return [far.extend(*pair) for pair in zip(samples, values, strict=True)]

    far = far_paths(problem, 0, audit.seed, audit.device)
    residual, utility, budget, *later = where_defined(problem, far, extended)
    margin = _margin(audit, residual, calibration.y * max(part[1] for part in parts), calibration.y)
    if reason_to_withhold(residual, utility, budget, margin):
        return []
    return [
        upper_bound(sample, alpha / len(tilts), "state_residual", settings)
        + margin
        + first.companion_terms(tilt)
        for sample, tilt in zip(later, tilts, strict=True)
    ]


def _tilted(
    audit: AuditContext, calibration: Calibration, tilts: Tensor, shocks: Shocks
) -> tuple[Tensor, float]:
    """The companion's summands, and their part after today under each tilt; and the allowance."""
    log_y, steps = calibration.log_y, audit.walk([shocks])
    ledger = LifeLedger(first := next(steps))
    ledger.book(first)
    companion, at_first = ledger.companion, ledger.companion.compensator
    for step in steps:
        ledger.book(step)
    ratios = torch.stack([first.dual.tilted(tilt) for tilt in tilts])
    later = (log_y + ratios).exp() * (companion.compensator - at_first)
    for payout in companion.payouts[first.dual.deflator.network.life.spends :]:
        later += payout.fenchel(ledger.utility, log_y + ratios)
    summands = [
        ledger.residual(companion, log_y),
        ledger.utility_weight(companion),
        ledger.budget(companion) - ledger.funding() + 1,
    ]
    return torch.cat([torch.stack(summands), later]).cpu(), rounding_allowance(ledger, companion)


def _state(
    problem: Problem, cuts: list[tuple[Array, float]], residual: float, value: Bracket
) -> StateStatement:
    """What the linear limits and the cuts ``row·π ≤ limit`` leave."""
    limits, assets = problem.constraints_at(0), problem.market.assets
    kept = [
        (row / size, limit / size) for row, limit in cuts if (size := np.abs(row).max()) > 1e-12
    ]
    kept = [(row, limit) for row, limit in kept if math.isfinite(limit)]
    rows = np.vstack([limits.linear, *(row for row, _ in kept)])
    bounds = np.append(limits.limits[: len(limits.linear)], [limit for _, limit in kept])

    def reach(direction: Array) -> float:
        """By weak duality, so the solver's accuracy does not matter. Weights lie in [0, 1]."""
        solved = linprog(-direction, rows, bounds, bounds=(0, 1))
        multipliers = (-solved.ineqlin.marginals).clip(min=0) if solved.success else 0 * bounds
        return float(multipliers @ bounds + (direction - multipliers @ rows).clip(min=0).sum())

    intervals: dict[str, list[float | None]] = {
        asset: [0.0 - reach(-unit), reach(unit)]
        for asset, unit in zip(assets, np.eye(len(assets)), strict=True)
    }
    state = withheld_states(problem, [Visit.today(problem)], "")[0]
    slack = {
        name: Face("slack")
        for name, row, limit in zip(limits.names, limits.linear, limits.limits, strict=False)
        if reach(row) < limit - _SOLVER_MARGIN
    }
    return replace(
        state,
        optimal_weights=intervals,
        faces=state.faces | slack,
        included=[asset for asset, (low, _) in intervals.items() if (low or 0) > _SOLVER_MARGIN],
        residual_upper=residual,
        continuation=value,
        withheld=None,
    )
