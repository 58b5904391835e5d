"""Statements about the optimum at single states: weight intervals and a verdict on each row.

Proof: docs/method.md, "Statements at one state".
"""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from samegrid.engine.protocols import AnyPolicy
from samegrid.jobs import ranks
from samegrid.kinds.frictionless.sizing import cpu_block_paths
from samegrid.model.constraints import Array
from verify.bounds.confidence import reason_to_withhold, sparse_margin, upper_bound
from verify.bounds.curvature import curvature_matrix, ellipsoid_root
from verify.bounds.ranges import weight_ranges
from verify.certificate import Bracket, Face, StateStatement
from verify.core.context import AuditContext
from verify.core.feasibility import FEASIBILITY_TOLERANCE
from verify.core.value import continuation_bracket
from verify.core.visits import Visit, known_faces
from verify.kinds.frictionless.faces import binding_faces, face_gains
from verify.kinds.frictionless.relaxations import relaxed_actions
from verify.kinds.frictionless.restart import Restart, restart

# A restart has few paths and a skewed summand; doubling its bound widens an interval by only √2.
_RESTART_MARGIN = 2.0
_GPU_PATHS_A_BATCH = 2**17


def audit_states(
    audit: AuditContext, visits: Sequence[Visit], alpha: float, policy: AnyPolicy
) -> list[StateStatement]:
    """``alpha`` is spent on each state: half on its three values, half on its face tests."""
    each = audit.settings.state_paths + audit.settings.state_calibration_paths
    on_cpu = 5 * cpu_block_paths(len(audit.problem.market.assets)) // 4
    size = max(1, (on_cpu if audit.device.type == "cpu" else _GPU_PATHS_A_BATCH) // each)
    dates = [list(same) for _, same in groupby(visits, key=lambda visit: visit.step)]
    batches = [same[first : first + size] for same in dates for first in range(0, len(same), size)]
    results = ranks.shared_map(
        lambda batch: [_state(audit, one, alpha) for one in restart(audit, batch, policy)],
        batches,
        "states",
    )
    return [state for batch in results for state in batch]


def _state(audit: AuditContext, restarted: Restart, alpha: float) -> StateStatement:
    problem, settings = audit.problem, audit.settings
    residual, continuation, withheld = _values(restarted, alpha / 6, audit)
    candidates = relaxed_actions(restarted, audit.dual.program.at(restarted.visit.step), settings)
    gains = face_gains(restarted, candidates, alpha / 2, settings)
    h, geometry = problem.step_length, restarted.geometry
    constraints = geometry.constraints
    value_of_premium = None if continuation.upper is None else h * continuation.upper
    faces = binding_faces(geometry, candidates, gains, value_of_premium)
    faces |= {int(row): Face("fixed") for row in np.flatnonzero(constraints.fixed)}

    # The companion and the optimum both lie on every row in ``faces``.
    held = geometry.held([row for row in faces if not constraints.fixed[row]])
    faces = dict.fromkeys(geometry.implied(held), Face("binding")) | faces

    intervals: list[list[float | None]] = [[None, None] for _ in problem.market.assets]
    if residual is not None and continuation.lower is not None:
        # ½ h q* ‖π̂ - π*‖²_M is at most the restarted residual.
        curvature = curvature_matrix(restarted.coefficients, problem.risk_aversion)
        root = math.sqrt(2 * residual / (h * continuation.lower)) * ellipsoid_root(curvature, held)
        clear = geometry.slack > geometry.reach(root) + FEASIBILITY_TOLERANCE
        faces |= {int(row): Face("slack") for row in np.flatnonzero(clear)}
        intervals = _intervals(restarted, np.linalg.norm(root, axis=1), faces)
    by_asset = dict(zip(problem.market.assets, intervals, strict=True))
    return StateStatement(
        step=restarted.visit.step,
        predictors=restarted.visit.predictors.tolist(),
        optimal_weights=by_asset,
        faces=known_faces(constraints) | {constraints.names[row]: faces[row] for row in faces},
        included=[
            asset for asset, (low, high) in by_asset.items() if (low or 0) > 0 or (high or 0) < 0
        ],
        residual_upper=residual,
        continuation=continuation,
        withheld=withheld,
    )


def _values(
    restarted: Restart, alpha: float, audit: AuditContext
) -> tuple[float | None, Bracket, str | None]:
    ledger, calibration, settings = restarted.ledger, restarted.calibration, audit.settings
    summand = restarted.moments(ledger.residual(ledger.companion, calibration.log_y))
    utility, budget = restarted.checks(ledger.companion)
    margin = _RESTART_MARGIN if settings.bounds == "guarded" else 1.0
    # What the margin adds to every path counts towards the paths that carry the bound.
    floor = restarted.allowance + (margin - 1) * summand.mean
    sparse = sparse_margin(summand, calibration.y, floor)
    if reason := reason_to_withhold(summand, utility, budget, floor + sparse):
        return None, Bracket(None, None), f"the restarted residual is unreliable: {reason}"
    residual = margin * upper_bound(summand, alpha, "state_residual", settings)
    residual += restarted.allowance + sparse
    value, dual_moment = ledger.value_summands(calibration)
    continuation = continuation_bracket(
        restarted.moments(dual_moment),
        restarted.moments(value),
        restarted.allowance,
        ledger.problem.utility,
        alpha,
        settings,
        prefix="state_",
    )
    return residual, continuation, None if continuation.lower else "q* has no lower bound"


def _intervals(
    restarted: Restart, radii: Array, faces: dict[int, Face]
) -> list[list[float | None]]:
    """The ellipsoid's shadow on each asset, cut to what the limits allow."""
    constraints = restarted.geometry.constraints
    centre = restarted.companion.cpu().numpy()
    low, high = centre - radii - FEASIBILITY_TOLERANCE, centre + radii + FEASIBILITY_TOLERANCE
    low, high = (np.clip(end, *weight_ranges(constraints)) for end in (low, high))
    for row in np.flatnonzero(np.count_nonzero(constraints.linear, axis=1) == 1).tolist():
        asset = int(np.flatnonzero(constraints.linear[row])[0])
        if row in faces and faces[row].verdict in ("binding", "fixed"):
            low[asset] = high[asset] = (
                constraints.limits[row] / constraints.linear[row, asset] + 0.0
            )
    return [list(pair) for pair in zip(low.tolist(), high.tolist(), strict=True)]
