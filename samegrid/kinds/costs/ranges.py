"""The linear limits of a problem with costs, as a range for each asset and each combination."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from samegrid.model.constraints import FeasibleSet
from samegrid.model.norms import NormLimit

ABSENT = 1e30
"""The end of a range that the problem leaves open."""


@dataclass(frozen=True)
class Ranges:
    """``lower ≤ (π, groups π) ≤ upper``. Rows that are multiples of each other share a group."""

    groups: Tensor  # (m, n), with a largest coefficient of 1
    lower: Tensor  # (n + m,)
    upper: Tensor  # (n + m,)
    on_risk: tuple[NormLimit, ...] = ()  # which only ``risk.solve_within_risk`` keeps

    @property
    def assets(self) -> int:
        return self.groups.shape[1]

    def levels(self, weights: Tensor) -> Tensor:
        """What the ranges limit, (N, n + m)."""
        return torch.cat([weights, weights @ self.groups.T], dim=1)

    def to(self, dtype: torch.dtype) -> "Ranges":
        return Ranges(self.groups.to(dtype), self.lower.to(dtype), self.upper.to(dtype))


@lru_cache(maxsize=16)
def ranges_of(constraints: FeasibleSet, device: torch.device) -> Ranges:
    return ranges_without(constraints, None, device)


def ranges_without(constraints: FeasibleSet, dropped: int | None, device: torch.device) -> Ranges:
    """All rows but the ``dropped`` one, which allows no short sale and no loan all the same.

    Weights are never negative here, so a limit on gross exposure is one on their total.
    """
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
    with torch.inference_mode(False):
        directions, limits = (
            torch.tensor(np.array(list(part)), dtype=torch.float64, device=device)
            for part in (ends.keys(), ends.values())
        )
        lower, upper = limits.T.contiguous()
        on_risk = tuple(norm for norm in norms if norm.on_risk)
        return Ranges(directions[n:], lower.minimum(upper), upper, on_risk)
