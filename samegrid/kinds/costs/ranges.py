"""The linear limits of a problem with costs, as a range for each asset and each combination."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from samegrid.model.constraints import FeasibleSet
from samegrid.model.norms import NormLimit
from samegrid.model.problem import Problem

ABSENT = 1e30
"""The end of a range that the problem leaves open."""

Ends = dict[tuple[float, ...], list[float]]  # the least and the most in each direction


@dataclass(frozen=True)
class Ranges:
    """``lower ≤ (π, groups π) ≤ upper``. Rows that are multiples of each other share a group."""

    groups: Tensor  # (m, n), with a largest coefficient of 1
    lower: Tensor  # (n + m,), or (N, n + m) for states whose dates have different limits
    upper: Tensor
    on_risk: tuple[NormLimit, ...] = ()  # which only ``risk.solve_within_risk`` keeps

    @property
    def assets(self) -> int:
        return self.groups.shape[1]

    def levels(self, weights: Tensor) -> Tensor:
        """What the ranges limit, (N, n + m)."""
        return torch.cat([weights, weights @ self.groups.T], dim=1)

    def at(self, part: slice) -> "Ranges":
        if self.lower.ndim == 1:
            return self
        return Ranges(self.groups, self.lower[part], self.upper[part])

    def to(self, dtype: torch.dtype) -> "Ranges":
        return Ranges(self.groups.to(dtype), self.lower.to(dtype), self.upper.to(dtype))


def ranges_in(problem: Problem, period: Tensor | int, device: torch.device) -> Ranges:
    """``period`` is a place in ``problem.periods``, or one for each state. All share the groups."""
    each, lower, upper = _by_period(problem, device)
    if isinstance(period, int):
        return each[period]
    return Ranges(each[0].groups, lower[period], upper[period])


@lru_cache(maxsize=16)
def _by_period(problem: Problem, device: torch.device) -> tuple[list[Ranges], Tensor, Tensor]:
    sets = list(problem.periods.values())
    every = {direction: [-ABSENT, ABSENT] for own in sets for direction in _ends(own, None)}
    each = [_ranges(every | _ends(own, None), own.norms, device) for own in sets]
    with torch.inference_mode(False):
        lower, upper = torch.stack([torch.stack([own.lower, own.upper]) for own in each], dim=1)
    return each, lower, upper


def ranges_without(constraints: FeasibleSet, dropped: int | None, device: torch.device) -> Ranges:
    """All rows but the ``dropped`` one, which allows no short sale and no loan all the same."""
    rows = enumerate(constraints.norms, len(constraints.linear))
    return _ranges(
        _ends(constraints, dropped), [own for row, own in rows if row != dropped], device
    )


def _ends(constraints: FeasibleSet, dropped: int | None) -> Ends:
    """Weights are never negative here, so a limit on gross exposure is one on their total."""
    n, count = constraints.linear.shape[1], len(constraints.linear)
    norms = [norm for row, norm in enumerate(constraints.norms, count) if row != dropped]
    rows = [(constraints.linear[i], constraints.limits[i]) for i in range(count) if i != dropped]
    rows += [(np.ones(n), norm.limit) for norm in norms if not norm.on_risk]
    rows += [(np.ones(n), 1.0)] * (dropped is not None)
    ends = {tuple(unit): [0.0, ABSENT] for unit in np.eye(n)}
    for row, limit in rows:
        leading = row[np.abs(row).argmax()]
        own = ends.setdefault(tuple(row / leading + 0.0), [-ABSENT, ABSENT])
        if leading > 0:
            own[1] = min(own[1], limit / leading)
        else:
            own[0] = max(own[0], limit / leading)
    return ends


def _ranges(ends: Ends, norms: Sequence[NormLimit], device: torch.device) -> Ranges:
    with torch.inference_mode(False):
        directions, limits = (
            torch.tensor(np.array(list(part)), dtype=torch.float64, device=device)
            for part in (ends.keys(), ends.values())
        )
        lower, upper = limits.T.contiguous()
        on_risk = tuple(norm for norm in norms if norm.on_risk)
        return Ranges(directions[directions.shape[1] :], lower.minimum(upper), upper, on_risk)
