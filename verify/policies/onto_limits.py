"""Moving weights that miss the limits by rounding onto the limits.

Proof: docs/user-policies.md, "The scan".
"""

from torch import Tensor

from samegrid.model.market import dot
from samegrid.model.problem import Problem
from samegrid.model.rows import SLACK_ROUNDING, rows_of, slack_at
from samegrid.qp.projection import nearest
from verify.policies.arguments import Arguments

_RESCALINGS = 3


def onto_limits(problem: Problem, state: Arguments, weights: Tensor, allowed: Tensor) -> Tensor:
    """Feasible weights close to these; the nearest, unless each moves by at most ``allowed``.

    A float32 network misses a total on every path, and projecting many assets is slow. Its rounding
    is in proportion to each weight, so rescaling along the worst row nearly always does.
    """
    rows, result = rows_of(problem.constraints, weights.device), weights
    count = len(rows.linear)
    for _ in range(_RESCALINGS if count else 0):
        excess = result @ rows.linear.T - rows.limits[:count]
        worst = (excess / rows.scales[:count]).argmax(1, keepdim=True)
        row, excess = rows.linear[worst[:, 0]], excess.gather(1, worst).clamp(min=0)
        along = row * result.abs()
        result = result - along * excess / dot(along, row).clamp(min=1e-300)[:, None]
    slack = slack_at(problem, state.time, state.predictors, result)
    left = ~((slack >= -SLACK_ROUNDING).all(1) & ((result - weights).abs() <= allowed).all(1))
    projected = nearest(problem, state.time[left], state.predictors[left], weights[left])
    return result.index_put((left,), projected)
