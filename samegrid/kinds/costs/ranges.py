"""The linear limits of a problem with costs, as a range for each asset and each combination."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from samegrid.model.constraints import FeasibleSet

ABSENT = 1e30
"""The end of a range that the problem leaves open."""


@dataclass(frozen=True)
class Ranges:
    """``lower ≤ (π, groups π) ≤ upper``. Rows that are multiples of each other share a group."""

    groups: Tensor  # (m, n), with a largest coefficient of 1
    lower: Tensor  # (n + m,)
    upper: Tensor  # (n + m,)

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
    """Weights are never negative here, so a limit on gross exposure is one on their total."""
    n = constraints.linear.shape[1]
    rows = list(zip(constraints.linear, constraints.limits, strict=False))
    rows += [(np.ones(n), norm.limit) for norm in constraints.norms if not norm.on_risk]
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
        return Ranges(directions[n:], lower.minimum(upper), upper)
