"""The stationary point of a quadratic program on a given active set."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from samegrid.model.constraints import Polyhedron

_ABSENT = 1e30  # the limit of a bound that the problem does not have
# Each general row is moved out by its own amount, about this large, when the active set is chosen
# but not in the weights returned. Degenerate vertices then have one active set, not many.
_NUDGE = 1e-12
# Keeps the system solvable when a trial active set has dependent rows.
_DAMPING = 1e-14
_DENSE_SIZE = 8
# From this many assets on, a product skips the weights held at 0, if under one in so many is not.
_SPARSE_SIZE, _SPARSE_SHARE = 128, 10


class Stationary(NamedTuple):
    weights: Tensor  # (N, n)
    margins: Tensor  # (N, slots): the multiplier of an active row, the slack of any other


class KktSystem:
    """A polyhedron in *slots*: n lower bounds, n upper bounds, then the general rows.

    Active bounds are eliminated, so a solve costs what the free weights and active general rows
    cost. Rows are scaled to a largest coefficient of 1.
    """

    def __init__(self, polyhedron: Polyhedron, device: torch.device) -> None:
        scales = polyhedron.row_scales
        matrix = polyhedron.matrix / scales[:, None]
        self.assets = n = matrix.shape[1]
        slots, general = np.zeros(len(scales), dtype=np.int64), []
        limits = [_ABSENT] * (2 * n)
        for index, (row, limit) in enumerate(zip(matrix, polyhedron.limits / scales, strict=True)):
            asset = int(np.abs(row).argmax())
            slot = asset + n * int(row[asset] > 0)
            if np.count_nonzero(row) == 1 and limits[slot] == _ABSENT:
                limits[slot] = limit
            else:
                slot = len(limits)
                general.append(row)
                limits.append(limit)
            slots[index] = slot

        def tensor(values: object) -> Tensor:
            return torch.tensor(np.array(values), dtype=torch.float64, device=device)

        self.slot_of_row = torch.tensor(slots, device=device)
        self.row_scales = tensor(scales)
        self.limits = tensor(limits)
        self.general = tensor(general).reshape(len(general), n)
        self.nudges = _NUDGE * tensor(1 + np.sqrt(2 + np.pi * np.arange(len(general))) % 1)

    def matrix(self, hessian: Tensor) -> Tensor:
        """``[[hessian, Gᵀ], [G, -damping]]``, one for all points or one for each."""
        n, size = self.assets, self.assets + len(self.general)
        matrix = hessian.new_zeros(*hessian.shape[:-2], size, size)
        matrix[..., :n, :n] = hessian
        matrix[..., n:, :n] = self.general
        matrix[..., :n, n:] = self.general.T
        matrix.diagonal(dim1=-2, dim2=-1)[..., n:] = -_DAMPING
        return matrix

    def solve(
        self, matrix: Tensor, linear: Tensor, limits: Tensor, active: Tensor, nudged: bool = True
    ) -> Stationary:
        """Hold the ``active`` slots at their ``limits`` and maximise over the rest."""
        n = self.assets
        at_lower, at_upper, at_general = active[:, :n], active[:, n : 2 * n], active[:, 2 * n :]
        lower, upper = limits[..., :n], limits[..., n : 2 * n]
        held = torch.where(at_upper, upper, torch.where(at_lower, -lower, 0.0))
        unknown = torch.cat([~(at_lower | at_upper), at_general], dim=1)
        nudge = torch.cat([linear.new_zeros(n), self.nudges * nudged])
        target = torch.cat([linear, limits[..., 2 * n :].expand(len(linear), -1)], dim=1) + nudge
        right = target - _times(held, matrix[..., :n, :])
        solve = _solve_masked if matrix.ndim == 3 or len(matrix) <= _DENSE_SIZE else _solve_packed
        point, nudged_by, product = solve(matrix, unknown, right, nudge)
        point[:, :n] += held
        residual = right - product
        weights, gradient = point[:, :n], residual[:, :n]
        margins = [
            torch.where(at_lower, -gradient, lower + weights),
            torch.where(at_upper, gradient, upper - weights),
            torch.where(at_general, point[:, n:], residual[:, n:]),
        ]
        return Stationary(weights - nudged_by[:, :n], torch.cat(margins, dim=1))


def _times(vectors: Tensor, matrix: Tensor) -> Tensor:
    if matrix.ndim == 3:
        return (vectors[:, :, None] * matrix).sum(1)
    if len(matrix) >= _SPARSE_SIZE and vectors.is_cpu:
        points, rows = vectors.nonzero().unbind(1)
        if len(rows) * _SPARSE_SHARE < vectors.numel():
            counts = torch.bincount(points, minlength=len(vectors))
            return _sum_of_rows(matrix, rows, vectors[points, rows], counts)
    return vectors @ matrix


def _solve_each(systems: Tensor, sides: Tensor) -> Tensor:
    """One side at a time: given two, MKL starts threads in each system, at 25 times the cost."""
    if systems.shape[-1] <= _DENSE_SIZE:
        return torch.linalg.solve_ex(systems, sides).result
    factors, pivots, _ = torch.linalg.lu_factor_ex(systems)
    solutions = [torch.linalg.lu_solve(factors, pivots, side) for side in sides.split(1, dim=2)]
    return torch.cat(solutions, dim=2)


def _solve_masked(
    matrix: Tensor, unknown: Tensor, right: Tensor, nudge: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The unknowns, the part of them that is due to the nudge, and the matrix times them."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    system = torch.where(unknown[:, :, None] & unknown[:, None, :], matrix, identity)
    sides = torch.stack([right, nudge.expand_as(right)], dim=2) * unknown[:, :, None]
    solution = _solve_each(system, sides)
    return solution[..., 0].clone(), solution[..., 1], _times(solution[..., 0], matrix)


def _solve_packed(
    matrix: Tensor, unknown: Tensor, right: Tensor, nudge: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Gather each point's unknowns into a small system, padded with an identity block."""
    size, (points, columns) = len(matrix), unknown.nonzero().unbind(1)
    counts = torch.bincount(points, minlength=len(right))
    width = max(1, int(counts.max()))
    used = torch.arange(width, device=matrix.device) < counts[:, None]
    index = columns.new_zeros(used.shape).masked_scatter_(used, columns)
    sides = torch.stack([right.gather(1, index), nudge[index]], dim=2).mul_(used[..., None])
    packed = torch.zeros_like(sides)
    for group, most in _similar_sizes(counts, width):
        own, real = index[group, :most], used[group, :most].to(matrix.dtype)
        system = matrix.take(own[:, None, :].add(own[:, :, None], alpha=size))
        system.mul_(real[:, :, None]).mul_(real[:, None, :]).diagonal(dim1=1, dim2=2).add_(1 - real)
        packed[group, :most] = _solve_each(system.mT, sides[group, :most])
    values, nudged = packed[used].unbind(1)
    point, nudged_by = (
        torch.zeros_like(right).index_put_((points, columns), part) for part in (values, nudged)
    )
    return point, nudged_by, _sum_of_rows(matrix, columns, values, counts)


def _sum_of_rows(matrix: Tensor, rows: Tensor, factors: Tensor, counts: Tensor) -> Tensor:
    """A sparse product: each point adds up its ``counts`` next rows, times their factors."""
    starts = counts.cumsum(0) - counts
    return torch.nn.functional.embedding_bag(
        rows, matrix, starts, mode="sum", per_sample_weights=factors.contiguous()
    )


def _similar_sizes(counts: Tensor, width: int) -> list[tuple[Tensor | slice, int]]:
    """Groups of points and the size that holds each group: a solve costs the cube of its size."""
    if len(counts) * width**2 < 2**16:
        return [(slice(None), width)]
    sizes, order = counts.sort(stable=True)
    group = max(32, min(len(counts) // 4, 2**18 // width**2))
    largest = sizes.tolist()
    return [
        (order[first : first + group], max(1, largest[min(first + group, len(largest)) - 1]))
        for first in range(0, len(largest), group)
    ]
