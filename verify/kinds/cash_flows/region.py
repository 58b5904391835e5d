"""The weights that today's limits and cuts leave for the optimum.

Proof: docs/lifetimes.md, "Today's spending and weights".
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from samegrid.model.constraints import Array, FeasibleSet
from samegrid.model.problem import Problem
from verify.certificate import Face, StateStatement
from verify.core.visits import Visit, withheld_states

_SOLVER_MARGIN = 1e-6
_ONLY_THE_LIMITS = "today's weight matters too little beside the residual to narrow its limits"

Cut = tuple[Array, float]  # row·π ≤ limit


def state_within(problem: Problem, cuts: list[Cut], binding: dict[int, Face]) -> StateStatement:
    """Today's intervals and verdicts. ``binding`` has the rows that are proved to bind."""
    limits, assets = problem.constraints_at(0), problem.market.assets
    cuts = cuts + [
        (-limits.linear[row], -limits.limits[row]) for row in binding if row < len(limits.linear)
    ]
    intervals: dict[str, list[float | None]] = {}
    included, reasons = [], {}
    for asset, unit in zip(assets, np.eye(len(assets)), strict=True):
        low, high = 0.0 - _reach(limits, cuts, -unit), _reach(limits, cuts, unit)
        intervals[asset] = [low, high]
        included += [asset] * (low > _SOLVER_MARGIN)
        allowed = _reach(limits, (), unit) + _reach(limits, (), -unit)
        if high - low > max(_SOLVER_MARGIN, allowed - _SOLVER_MARGIN):
            reasons[asset] = _ONLY_THE_LIMITS
    state = withheld_states(problem, [Visit.today(problem)], "")[0]
    faces = state.faces | {limits.names[row]: face for row, face in binding.items()}
    for name, row, limit in zip(limits.names, limits.linear, limits.limits, strict=False):
        if _reach(limits, cuts, row) < limit - _SOLVER_MARGIN:
            faces[name] = Face("slack")
    return replace(
        state,
        optimal_weights=intervals,
        faces=faces,
        included=included,
        reasons=reasons,
        withheld=None,
    )


def _reach(limits: FeasibleSet, cuts: Sequence[Cut], direction: Array) -> float:
    """A bound on ``direction·π`` by weak duality, so the solver's accuracy does not matter.
    Weights lie in [0, 1]."""
    kept = [
        (row / size, limit / size)
        for row, limit in cuts
        if (size := np.abs(row).max()) > 1e-12 and math.isfinite(limit)
    ]
    rows = np.vstack([limits.linear, *(row for row, _ in kept)])
    bounds = np.append(limits.limits[: len(limits.linear)], [limit for _, limit in kept])
    solved = linprog(-direction, rows, bounds, bounds=(0, 1))
    multipliers = (-solved.ineqlin.marginals).clip(min=0) if solved.success else 0 * bounds
    return float(multipliers @ bounds + (direction - multipliers @ rows).clip(min=0).sum())
