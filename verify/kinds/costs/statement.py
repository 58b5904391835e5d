"""What a region for today's optimal weights says of each asset and each limit.

Proof: docs/costs.md, "Today's weights".
"""

from collections.abc import Mapping

import numpy as np

from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from verify.certificate import Bracket, Face, StateStatement
from verify.core.feasibility import FEASIBILITY_TOLERANCE
from verify.core.visits import known_faces
from verify.kinds.costs.region import TodaysRegion
from verify.own_ranges import ONLY_THE_LIMITS, SAME_END

_MOST_ASSETS = 50  # each takes a few linear programs
_TOO_MANY = f"only the policy's {_MOST_ASSETS} largest weights get an interval"


def todays_statement(
    problem: Problem,
    region: TodaysRegion,
    weights: Array,
    binding: Mapping[int, Face],
    residual: float,
    value: Bracket,
) -> StateStatement:
    """``weights`` are the companion's, and ``binding`` has the rows that were proved to bind."""
    names, limits, allowed = problem.market.assets, region.constraints, TodaysRegion(problem)
    assets = sorted(np.argsort(-weights, kind="stable")[:_MOST_ASSETS].tolist())
    ends = np.tile([0.0, 1.0], (len(names), 1))
    reasons = dict.fromkeys(names, _TOO_MANY)
    for asset in assets:
        ends[asset], widest = region.interval(asset), allowed.interval(asset)
        if np.abs(ends[asset] - widest).max() < SAME_END < widest[1] - widest[0]:
            reasons[names[asset]] = ONLY_THE_LIMITS
        else:
            del reasons[names[asset]]
    largest = [_largest(region, row, ends) for row in limits.linear] + region.largest_norms(ends)
    faces = known_faces(limits)
    for row, name in enumerate(limits.names):
        if faces[name].verdict == "unresolved":
            slack = (
                largest[row] < limits.limits[row] - FEASIBILITY_TOLERANCE * limits.row_scales[row]
            )
            faces[name] = binding.get(row, Face("slack" if slack else "unresolved"))
    return StateStatement(
        step=0,
        predictors=problem.start(1)[0].tolist(),
        optimal_weights={
            name: ends[asset].tolist() if asset in assets else [None, None]
            for asset, name in enumerate(names)
        },
        faces=faces,
        included=[names[asset] for asset in assets if ends[asset, 0] > FEASIBILITY_TOLERANCE],
        residual_upper=residual,
        continuation=value,
        withheld=None,
        reasons=reasons,
    )


def _largest(region: TodaysRegion, row: Array, intervals: Array) -> float:
    """At least the largest ``row·π``. A row on one asset needs no program of its own."""
    if np.count_nonzero(row) > 1:
        return region.reach(row)
    return float((row[:, None] * intervals).max(1).sum())
