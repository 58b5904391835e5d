"""A cheap guess at the multipliers, by Douglas-Rachford splitting in float32.

The active-set method needs a dozen costly rounds from a poor start and one or two from a good
one. The guess only serves as a start, so its precision does not reach the answer.
"""

import torch
from torch import Tensor

from samegrid.qp.kkt import KktSystem

_ROUNDS, _ROUNDS_WITH_FACTORS = 28, 32
_CACHED_ENTRIES = 2**17
_RELAXATION = 0.92
_ROW_WEIGHT = 0.2
_PENALTY = 7.0
_NEGLIGIBLE, _ASSETS_A_FACTOR, _ASSETS_WORTH_FACTORING = 0.02, 6, 64
_LEAST_FACTOR, _REFINEMENTS = 1.2, 3  # a factor's variance is in units of the specific ones


class Splitting:
    """For one Hessian, already divided by its scale.

    The iterates are (weights and general rows, points): thin products are quicker that way round.
    """

    def __init__(self, system: KktSystem, hessian: Tensor) -> None:
        n, limits = system.assets, system.limits
        self.assets, self.hessian = n, hessian
        self.factored = None
        if n >= _ASSETS_WORTH_FACTORING:
            self._prepare(system, _specific_variances(hessian))
            self.factored = _factored(self.reflection, n)
        if self.factored is None:
            self._prepare(system, torch.linalg.eigvalsh(hessian).median().expand(n))
        absent = limits.new_full((len(system.general),), -1e30)
        self.lower = (torch.cat([-limits[:n], absent]) * self.lengths).float()[:, None]
        self.upper = (limits[n:] * self.lengths).float()[:, None]

    def _prepare(self, system: KktSystem, variances: Tensor) -> None:
        """Each coordinate is stretched by the root of its penalty, which keeps this symmetric."""
        general = (_ROW_WEIGHT**2 * variances.median()).expand(len(system.general))
        self.lengths = (_PENALTY * torch.cat([variances, general])).sqrt()
        identity = torch.eye(self.assets, dtype=variances.dtype, device=variances.device)
        rows = self.lengths[:, None] * torch.cat([identity, system.general])
        pull = 2 * torch.linalg.solve(self.hessian + rows.T @ rows, rows.T).T
        reflection = pull @ rows.T
        reflection.diagonal().sub_(1)
        self.pull, self.reflection = pull.float().contiguous(), reflection.float()

    def guess(self, linear: Tensor) -> Tensor:
        """Multipliers by slot, (N, slots); the positive ones mark the active set."""
        size = _CACHED_ENTRIES // len(self.pull) if linear.is_cpu else len(linear)
        parts = linear.float().chunk(1 + len(linear) // max(64, size))
        return torch.cat([self._guess(part) for part in parts]).double()

    def _guess(self, linear: Tensor) -> Tensor:
        drive = self.pull @ linear.T
        point, mirrored = 0.5 * drive, torch.empty_like(drive)
        for _ in range(_ROUNDS if self.factored is None else _ROUNDS_WITH_FACTORS):
            torch.maximum(point, self.lower, out=mirrored).clamp_(max=self.upper)
            point.lerp_(self._reflect(mirrored.lerp_(point, -1.0), drive), _RELAXATION)
        point, lengths, n = point.T.contiguous(), self.lengths.float(), self.assets
        below = (self.lower.T - point)[:, :n] * lengths[:n]
        return torch.cat([below, (point - self.upper.T) * lengths], dim=1).clamp_(min=0)

    def _reflect(self, points: Tensor, drive: Tensor) -> Tensor:
        """It may overwrite ``points``."""
        if self.factored is None:
            return torch.addmm(drive, self.reflection, points)
        diagonal, left, right = self.factored
        thin = right @ points
        return torch.addcmul(drive, points, diagonal, out=points).addmm_(left, thin)


def _specific_variances(hessian: Tensor) -> Tensor:
    """The diagonal D of ``hessian ≈ D + LLᵀ``, by iterated principal factors."""
    specific = ceiling = (1 / torch.linalg.inv(hessian).diagonal()).clamp(min=1e-12)
    for _ in range(_REFINEMENTS):
        root = specific.sqrt()
        values, vectors = torch.linalg.eigh(hessian / root / root[:, None])
        common = vectors.square() @ torch.where(values > _LEAST_FACTOR, values - 1, 0.0)
        specific = (hessian.diagonal() - specific * common).clamp(0.5 * ceiling, ceiling)
    return specific


def _factored(reflection: Tensor, assets: int) -> list[Tensor] | None:
    """The reflection as ``diagonal + left @ right``, if a few factors explain the covariance."""
    diagonal = reflection.new_ones(len(reflection))
    diagonal[:assets] = (_PENALTY - 1) / (_PENALTY + 1)
    values, vectors = torch.linalg.eigh((reflection - diagonal.diag()).double())
    kept = values.abs() > _NEGLIGIBLE
    if kept.sum() * _ASSETS_A_FACTOR > assets:
        return None
    left, right = vectors[:, kept], (vectors * values)[:, kept].T
    parts = (reflection - left @ right).diagonal()[:, None], left, right
    return [part.float().contiguous() for part in parts]
