"""A cheap guess at the multipliers, by Douglas-Rachford splitting in float32.

The active-set method needs a dozen costly rounds from a poor start and one or two from a good
one. The guess only serves as a start, so its precision does not reach the answer.
"""

import torch
from torch import Tensor

from samegrid.qp.kkt import KktSystem

_ROUNDS = 28
_RELAXATION = 0.92
_ROW_WEIGHT = 0.3
_PENALTY = 5.0


class Splitting:
    """For one Hessian, already divided by its scale."""

    def __init__(self, system: KktSystem, hessian: Tensor) -> None:
        n, self.hessian = system.assets, hessian
        identity = torch.eye(n, dtype=hessian.dtype, device=hessian.device)
        rows = torch.cat([identity, _ROW_WEIGHT * system.general])
        penalty = _PENALTY * torch.linalg.eigvalsh(hessian).median()
        pull = torch.linalg.solve(hessian + penalty * rows.T @ rows, rows.T)
        self.pull = (2 * pull).float()
        self.reflection = (2 * penalty * rows @ pull).float()
        self.reflection.diagonal().sub_(1)
        limits = system.limits
        self.lower = torch.cat([-limits[:n], limits.new_full((len(rows) - n,), -1e30)]).float()
        self.upper = torch.cat([limits[n : 2 * n], _ROW_WEIGHT * limits[2 * n :]]).float()
        self.assets = n
        self.units = penalty * torch.cat(
            [limits.new_ones(2 * n), 0 * limits[2 * n :] + _ROW_WEIGHT]
        )

    def guess(self, linear: Tensor) -> Tensor:
        """Multipliers by slot, (N, slots); the positive ones mark the active set."""
        drive = linear.float() @ self.pull
        point = 0.5 * drive
        for _ in range(_ROUNDS):
            mirrored = torch.lerp(point, point.clamp(self.lower, self.upper), 2.0)
            point.lerp_(torch.addmm(drive, mirrored, self.reflection), _RELAXATION)
        beyond = torch.cat([(self.lower - point)[:, : self.assets], point - self.upper], dim=1)
        return beyond.clamp_(min=0) * self.units
