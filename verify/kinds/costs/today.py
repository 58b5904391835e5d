"""Where the optimal weights lie today, from duals whose first step is tilted.

A tilted dual misprices one asset at the first date. The optimum cannot gain much from that, or it
would beat the dual's bound, so each tilt cuts off the weights that lean too far its way.
Proof: docs/costs.md, "Today's weights".
"""

import math

import numpy as np
import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.ledger import PathLedger
from samegrid.jobs import ranks
from samegrid.model.constraints import Array
from samegrid.model.market import dot
from samegrid.model.state import State as MarketState
from verify.bounds.confidence import reason_to_withhold, sparse_margin, upper_bound
from verify.bounds.far_paths import FarPaths, far_paths, where_defined
from verify.bounds.moments import Moments
from verify.certificate import Bracket, Face, StateStatement
from verify.core.context import AuditContext
from verify.core.evidence import Calibration
from verify.core.feasibility import FEASIBILITY_TOLERANCE, rounding_allowance
from verify.core.visits import Visit, withheld_states
from verify.kinds.costs.region import TodaysRegion

_WIDEST, _MOST_ASSETS = 0.5, 20
_SMALLEST_RESIDUAL = 1e-7  # of y; a smaller tilt would drown in rounding
_UNPROVED = "verify.variance_bounds.state_residual does not cover the tilted duals used with costs"
_TOO_WIDE = "one date's weights matter too little beside the residual for an interval to say much"


def audit_today(
    audit: AuditContext, calibration: Calibration, value: Bracket, alpha: float
) -> StateStatement:
    """``value`` is the bracket on q*. ``alpha`` is shared by the tilts and the residual."""
    problem, settings = audit.problem, audit.settings
    visit = Visit.today(problem)
    if settings.variance_bounds.state_residual is not None:
        return withheld_states(problem, [visit], _UNPROVED)[0]
    assets, tilts = _tilts(audit, calibration)
    if not assets:
        return withheld_states(problem, [visit], _TOO_WIDE)[0]
    blocks = audit.blocks(Bank.TEST, settings.state_paths, step=1)
    parts = ranks.shared_map(lambda shocks: _tilted(audit, calibration, tilts, shocks), blocks)
    samples = Moments.of_rows(torch.cat([part[0] for part in parts], dim=1))

    def extended(far: FarPaths | None) -> list[Moments]:
        if far is None:
            return samples
        values = _tilted(audit, calibration, tilts, far)[0].to(audit.device)
        return [far.extend(*pair) for pair in zip(samples, values, strict=True)]

    far = far_paths(problem, 0, audit.seed, audit.device)
    residual, utility, budget, *tilted = where_defined(problem, far, extended)
    allowance = max(part[2] for part in parts)
    # As at a state without costs, the residual is doubled for what few paths do not see.
    margin = allowance + residual.mean * (settings.bounds == "guarded")
    margin += sparse_margin(residual, 1.0, margin)
    if reason := reason_to_withhold(residual, utility, budget, margin):
        return withheld_states(problem, [visit], f"the residual is unreliable: {reason}")[0]
    own, *losses = (
        upper_bound(sample, alpha / (1 + len(tilts)), "state_residual", settings) + margin
        for sample in (residual, *tilted)
    )
    prices = np.max([part[1] for part in parts], axis=0)
    return _state(
        TodaysRegion(problem, prices, np.array(losses)), assets, calibration.y * own, value
    )


def _tilts(audit: AuditContext, calibration: Calibration) -> tuple[list[int], Tensor]:
    """The assets that can be placed, and for each two tilts that cost about the residual."""
    problem, gamma = audit.problem, audit.problem.risk_aversion
    loadings = MarketState.today(problem, 1, audit.device).coefficients.loadings
    columns = torch.linalg.inv(loadings.reshape(loadings.shape[-2:])).T
    size = math.sqrt(4 * gamma * max(calibration.relative_residual, _SMALLEST_RESIDUAL))
    widths = size * columns.norm(dim=1) / (gamma * math.sqrt(problem.step_length))
    assets = [i for i in widths.argsort()[:_MOST_ASSETS].tolist() if widths[i] < _WIDEST]
    tilts = size * torch.nn.functional.normalize(columns[assets], dim=1)
    untraded = len(problem.market.predictors)
    return assets, torch.nn.functional.pad(torch.cat([tilts, -tilts]), (0, untraded))


def _tilted(
    audit: AuditContext, calibration: Calibration, tilts: Tensor, shocks: Shocks
) -> tuple[Tensor, Array, float]:
    """The companion's summands over y; each tilt's prices of cash and assets; the allowance."""
    log_y, steps = calibration.log_y, audit.walk([shocks])
    ledger = PathLedger(first := next(steps))
    ledger.book(first)
    companion, made = ledger.companion, first.actions[0]
    at_first, start = companion.compensator, (ledger.log_deflator - first.dual.log_factor()).exp()
    for step in steps:
        ledger.book(step)
    (final,) = companion.payouts
    shares = torch.cat([1 - made.weights.sum(1, keepdim=True), made.weights], dim=1)
    summands = [
        ledger.residual(companion, log_y) / calibration.y,
        ledger.utility_weight(companion),
        ledger.budget(companion),
    ]
    largest = []
    for tilt in tilts:
        log_ratio, prices = first.dual.deflator.tilted(tilt, first.dual.all_shocks)
        prices = start[:, None] * prices
        fenchel = final._replace(log_price=final.log_price + log_ratio).fenchel(
            ledger.utility, log_y
        )
        later = log_ratio.exp() * (companion.compensator - at_first)
        summands.append(fenchel / calibration.y + later + 1 - made.kept * dot(prices, shares))
        largest.append(prices.amax(0))  # they differ between paths by rounding alone
    allowance = rounding_allowance(ledger, companion)
    return torch.stack(summands).cpu(), torch.stack(largest).cpu().numpy(), allowance


def _state(
    region: TodaysRegion, assets: list[int], residual: float, value: Bracket
) -> StateStatement:
    problem, constraints = region.problem, region.problem.constraints
    names = problem.market.assets
    intervals: dict[str, list[float | None]] = {name: [None, None] for name in names}
    intervals |= {names[asset]: list(region.interval(asset)) for asset in assets}
    faces = {
        name: Face("fixed" if fixed else "unresolved")
        for name, fixed in zip(constraints.names, constraints.fixed, strict=True)
    }
    for name, row, limit in zip(
        constraints.names, constraints.linear, constraints.limits, strict=False
    ):
        if row[assets].any() and region.reach(row) < limit:
            faces[name] = Face("slack")
    return StateStatement(
        step=0,
        predictors=problem.start(1)[0].tolist(),
        optimal_weights=intervals,
        faces=faces,
        included=[
            name for name, (low, _) in intervals.items() if (low or 0) > FEASIBILITY_TOLERANCE
        ],
        residual_upper=residual,
        continuation=value,
        withheld=None,
    )
