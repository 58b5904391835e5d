"""A cheap guess at the multipliers, by Douglas-Rachford splitting in float32.

The active-set method needs a dozen costly rounds from a poor start and one or two from a good
one. The guess only serves as a start, so its precision does not reach the answer.
"""

import torch
from torch import Tensor

from samegrid.qp.kkt import KktSystem

_ROUNDS, _ROUNDS_ON_MANY_ASSETS = 28, 40
_RELAXATION = 0.92
_ROW_WEIGHT = 0.2
_PENALTY = 7.0
_NEGLIGIBLE, _ASSETS_A_FACTOR, _ASSETS_WORTH_FACTORING = 0.02, 6, 64


class Splitting:
    """For one Hessian, already divided by its scale."""

    def __init__(self, system: KktSystem, hessian: Tensor) -> None:
        n, self.hessian = system.assets, hessian
        identity = torch.eye(n, dtype=hessian.dtype, device=hessian.device)
        rows = torch.cat([identity, _ROW_WEIGHT * system.general])
        penalty = _PENALTY * torch.linalg.eigvalsh(hessian).median()
        pull = torch.linalg.solve(hessian + penalty * rows.T @ rows, rows.T)
        self.pull = (2 * pull).float()
        reflection = 2 * penalty * rows @ pull
        reflection.diagonal().sub_(1)
        self.reflection = reflection.float()
        self.factored = _factored(reflection, hessian, penalty)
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
        for _ in range(_ROUNDS if self.factored is None else _ROUNDS_ON_MANY_ASSETS):
            mirrored = torch.lerp(point, point.clamp(self.lower, self.upper), 2.0)
            point.lerp_(self._reflect(mirrored, drive), _RELAXATION)
        beyond = torch.cat([(self.lower - point)[:, : self.assets], point - self.upper], dim=1)
        return beyond.clamp_(min=0) * self.units

    def _reflect(self, points: Tensor, drive: Tensor) -> Tensor:
        if self.factored is None:
            return torch.addmm(drive, points, self.reflection)
        diagonal, left, right = self.factored
        return torch.addcmul(drive, points, diagonal).addmm_(points @ left, right)


def _factored(reflection: Tensor, hessian: Tensor, penalty: Tensor) -> list[Tensor] | None:
    """The reflection as ``diagonal + left @ right``, if a few factors explain the covariance."""
    if len(hessian) < _ASSETS_WORTH_FACTORING:
        return None
    specific = 1 / torch.linalg.inv(hessian).diagonal()
    diagonal = reflection.new_ones(len(reflection))
    diagonal[: len(hessian)] = (penalty - specific) / (penalty + specific)
    values, vectors = torch.linalg.eigh(reflection - diagonal.diag())
    kept = values.abs() > _NEGLIGIBLE
    if kept.sum() * _ASSETS_A_FACTOR > len(hessian):
        return None
    left, right = vectors[:, kept], (vectors * values)[:, kept].T
    parts = (reflection - left @ right).diagonal(), left, right
    return [part.float().contiguous() for part in parts]
