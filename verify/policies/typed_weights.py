"""Weights that miss the limits only because they were typed to a few digits."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from samegrid.model.problem import Problem
from samegrid.qp.projection import nearest

if TYPE_CHECKING:
    from samegrid.files.policy_table import PolicyTable

# However coarse the digits, no more than this is put down to them: in the sum, and in a weight
# beyond its share of the sum's error.
_LARGEST_SUM_ERROR, _LARGEST_OWN_ERROR = 0.03, 5e-4
_NEGLIGIBLE = 1e-12


def within_limits(table: "PolicyTable", problem: Problem) -> tuple[Tensor, list[str]]:
    """The table's weights, and a note if any were moved. A real breach is left as it is."""
    typed, rounding = torch.tensor(table.weights), torch.tensor(table.rounding)
    state = typed.new_zeros(len(typed)), problem.start(len(typed))
    held = typed != 0
    count = held.sum(1).clamp(min=1)
    # An asset typed as 0 takes no share of the sum's error.
    share = (nearest(problem, *state, typed) - typed).sum(1) / count
    summed = typed + held * share[:, None]
    feasible = nearest(problem, *state, summed)
    moved = (feasible - typed).abs().amax(1)
    projected = (moved > _NEGLIGIBLE) & (moved < rounding - _NEGLIGIBLE)
    projected &= (share * count).abs() <= _LARGEST_SUM_ERROR + _NEGLIGIBLE
    projected &= (feasible - summed).abs().amax(1) <= _LARGEST_OWN_ERROR
    if not projected.any():
        return typed, []
    worst = int((moved * projected).argmax())
    return torch.where(projected[:, None], feasible, typed), [
        f"The typed weights, which add up to {100 * float(typed[worst].sum()):.6g}%, miss the "
        "limits only by the rounding of their digits. They were projected onto the limits, which "
        f"moved none by more than {100 * float(moved[worst]):.2g} points, and the figures are "
        "for the projected policy."
    ]
