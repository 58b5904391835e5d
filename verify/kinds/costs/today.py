"""Where the optimal weights lie today, and which limits bind.

A tilted dual misprices one asset at the first date. The optimum cannot gain much from that, or it
would beat the dual's bound, so each tilt cuts off the weights that lean too far its way.
Proof: docs/costs.md, "Today's weights" and "Limits that bind today".
"""

import math

import numpy as np
import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.ledger import PathLedger
from samegrid.jobs import ranks
from samegrid.model.constraints import Array
from samegrid.model.holdings import Trade
from samegrid.model.market import dot
from samegrid.model.state import State as MarketState
from verify.bounds.confidence import reason_to_withhold, sparse_margin, upper_bound
from verify.bounds.far_paths import FarPaths, far_paths, where_defined
from verify.bounds.moments import Moments
from verify.certificate import Bracket, Face, StateStatement
from verify.core.context import AuditContext
from verify.core.evidence import Calibration
from verify.core.feasibility import rounding_allowance
from verify.core.visits import Visit, withheld_states
from verify.kinds.costs.region import TodaysRegion
from verify.kinds.costs.relaxations import RelaxedTrade, choose_relaxations, rejoining
from verify.kinds.costs.statement import todays_statement

_WIDEST, _MOST_TILTED = 1.0, 20
_SMALLEST_RESIDUAL = 1e-7  # of y; a smaller tilt would drown in rounding
_UNPROVED = "verify.variance_bounds.state_residual does not cover the tilted duals used with costs"


def audit_today(
    audit: AuditContext, calibration: Calibration, value: Bracket, alpha: float
) -> StateStatement:
    """``value`` is the bracket on q*. The tilts, the relaxations and the residual share alpha."""
    problem, settings = audit.problem, audit.settings
    visit = Visit.today(problem)
    if settings.variance_bounds.state_residual is not None:
        return withheld_states(problem, [visit], _UNPROVED)[0]
    tilts = _tilts(audit, calibration)
    first = next(audit.walk([audit.shocks(Bank.CALIBRATION, 1, 1)]))
    relaxations = choose_relaxations(first, calibration.relative_residual)

    def summands(shocks: Shocks) -> tuple[Tensor, Array, float]:
        return _summands(audit, calibration, tilts, relaxations, shocks)

    parts = ranks.shared_map(summands, audit.blocks(Bank.TEST, settings.state_paths, step=1))
    samples = Moments.of_rows(torch.cat([part[0] for part in parts], dim=1))

    def extended(far: FarPaths | None) -> list[Moments]:
        if far is None:
            return samples
        values = summands(far)[0].to(audit.device)
        return [far.extend(*pair) for pair in zip(samples, values, strict=True)]

    far = far_paths(problem, 0, audit.seed, audit.device)
    utility, budget, *gaps = where_defined(problem, far, extended)
    residual = gaps[0]  # the first tilt is none
    # As at a state without costs, the residual is doubled for what few paths do not see.
    margin = 2 * max(part[2] for part in parts) + residual.mean * (settings.bounds == "guarded")
    margin += sparse_margin(residual, 1.0, margin)
    if reason := reason_to_withhold(residual, utility, budget, margin):
        return withheld_states(problem, [visit], f"the residual is unreliable: {reason}")[0]
    losses = [
        upper_bound(gap, alpha / len(gaps), "state_residual", settings) + margin for gap in gaps
    ]
    binding = {
        relaxed.row: _binding(relaxed, -calibration.y * loss, value, problem.step_length)
        for relaxed, loss in zip(relaxations, losses[len(tilts) :], strict=True)
        if loss < 0
    }
    region = TodaysRegion(problem)
    region.cut(np.max([part[1] for part in parts], axis=0), np.array(losses[: len(tilts)]))
    region.bind(binding)
    weights = first.dual.companion.weights[0].cpu().numpy()
    return todays_statement(problem, region, weights, binding, calibration.y * losses[0], value)


def _binding(relaxed: RelaxedTrade, gain: float, value: Bracket, step_length: float) -> Face:
    """``gain`` is the least by which the relaxed first trade beats the optimum, in utility."""
    multiplier = gain / (relaxed.excess * step_length * (value.upper or math.inf))
    return Face("binding", multiplier, relaxed.excess)


def _tilts(audit: AuditContext, calibration: Calibration) -> Tensor:
    """None, and then for each asset that they can place two tilts that cost about the residual."""
    problem, gamma = audit.problem, audit.problem.risk_aversion
    loadings = MarketState.today(problem, 1, audit.device).coefficients.loadings
    columns = torch.linalg.inv(loadings.reshape(loadings.shape[-2:])).T
    size = math.sqrt(4 * gamma * max(calibration.relative_residual, _SMALLEST_RESIDUAL))
    widths = size * columns.norm(dim=1) / (gamma * math.sqrt(problem.step_length))
    assets = [i for i in widths.argsort()[:_MOST_TILTED].tolist() if widths[i] < _WIDEST]
    tilts = size * torch.nn.functional.normalize(columns[assets], dim=1)
    untraded = len(problem.market.predictors)
    return torch.nn.functional.pad(torch.cat([tilts, -tilts]), (0, untraded, 1, 0))


def _summands(
    audit: AuditContext,
    calibration: Calibration,
    tilts: Tensor,
    relaxations: list[RelaxedTrade],
    shocks: Shocks,
) -> tuple[Tensor, Array, float]:
    """The companion's utility and budget, then ``(D - J) / y`` for each tilt and each relaxation,
    (·, N); each tilt's prices of cash and assets; and the allowance for rounding."""
    steps = audit.walk([shocks])
    ledger = PathLedger(first := next(steps))
    ledger.book(first)
    companion, opening = ledger.companion, first.dual.log_opening.exp()
    after_first, second_price = (
        companion.compensator,
        (ledger.log_deflator + ledger.log_weight).exp(),
    )
    if second := next(steps, None):
        ledger.book(second)
    after_second = companion.compensator
    for step in steps:
        ledger.book(step)
    (final,) = companion.payouts

    def fenchel(log_price: Tensor | float, log_amount: Tensor | float) -> Tensor:
        moved = final._replace(
            log_price=final.log_price + log_price, log_amount=final.log_amount + log_amount
        )
        return moved.fenchel(ledger.utility, calibration.log_y) / calibration.y

    def charged_today(made: Trade, prices: Tensor) -> Tensor:
        shares = torch.cat([1 - made.weights.sum(1, keepdim=True), made.weights], dim=1)
        return 1 - made.kept * dot(prices, shares)

    summands, prices = [ledger.utility_weight(companion), ledger.budget(companion)], []
    for tilt in tilts:
        log_ratio, own = first.dual.deflator.tilted(tilt, first.dual.all_shocks)
        prices.append(opening[:, None] * own)
        later = log_ratio.exp() * (companion.compensator - after_first)
        summands.append(fenchel(log_ratio, 0) + later + charged_today(first.actions[0], prices[-1]))
    for relaxed in relaxations:
        made, log_ratio, rejoined = rejoining(relaxed.weights, first, second)
        later = second_price * rejoined + log_ratio.exp() * (companion.compensator - after_second)
        summands.append(fenchel(0, log_ratio) + later + charged_today(made, prices[0]))
    largest = torch.stack(prices).amax(1)  # they differ between paths by rounding alone
    return torch.stack(summands).cpu(), largest.cpu().numpy(), rounding_allowance(ledger, companion)
