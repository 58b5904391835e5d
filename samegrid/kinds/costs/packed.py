"""Many linear systems, each a different principal part of one matrix."""

import torch
from torch import Tensor

_FEW_POINTS = 96
_SMALL_SYSTEM = 8


def solve_packed(matrix: Tensor, unknown: Tensor, sides: Tensor) -> Tensor:
    """Solve on the ``unknown`` (N, size) rows and columns, for ``sides`` (count, N, size).

    ``matrix`` is shared, or one for each point. Other entries of the solutions are zero.
    """
    if matrix.shape[-1] == 1:
        return sides * unknown / matrix[..., 0]
    counts = unknown.sum(1)
    solutions = torch.zeros_like(sides)
    widest = int(counts.max())
    if len(counts) <= _FEW_POINTS or widest <= 3:
        return _solve(matrix, unknown, sides, widest) if widest else solutions
    # A solve costs the cube of its width, so points are grouped by how many unknowns they have.
    narrower = 0
    while narrower < widest:
        width = min(widest, 3 + 3 * narrower // 2)
        points = ((counts > narrower) & (counts <= width)).nonzero()[:, 0]
        if len(points):
            own = matrix if matrix.ndim == 2 else matrix[points]
            solutions[:, points] = _solve(own, unknown[points], sides[:, points], width)
        narrower = width
    return solutions


def _solve(matrix: Tensor, unknown: Tensor, sides: Tensor, width: int) -> Tensor:
    size = matrix.shape[-1]
    position = unknown.cumsum(1) * unknown
    columns = torch.arange(size, device=unknown.device).expand_as(position)
    index = position.new_full((len(unknown), width + 1), -1).scatter_(1, position, columns)[:, 1:]
    used, index = index >= 0, index.clamp(min=0)
    entries = index[:, :, None] * size + index[:, None, :]
    if matrix.ndim == 3:
        entries += size**2 * torch.arange(len(index), device=index.device)[:, None, None]
    identity = torch.eye(width, dtype=matrix.dtype, device=matrix.device)
    systems = torch.where(used[:, :, None] & used[:, None, :], matrix.take(entries), identity).mT
    index = index.expand(len(sides), -1, -1)
    packed = sides.gather(2, index) * used
    if width <= _SMALL_SYSTEM:
        packed = torch.linalg.solve_ex(systems, packed.permute(1, 2, 0)).result.permute(2, 0, 1)
    else:
        # Given several sides at once, MKL starts threads in each system.
        factors, pivots, _ = torch.linalg.lu_factor_ex(systems)
        packed = torch.stack(
            [torch.linalg.lu_solve(factors, pivots, side[..., None])[..., 0] for side in packed]
        )
    return torch.zeros_like(sides).scatter_add_(2, index, packed)
