"""Interpolation, Gaussian averages and line searches for a value that has kinks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.sparse import csr_array

from samegrid.model.constraints import Array

_NORMAL_REACH = 6.5
_GOLDEN = (math.sqrt(5) - 1) / 2
_GOLDEN_STEPS = 28
_NARROWEST_PIECE = 1e-6


@dataclass(frozen=True, eq=False)
class HoldingsAxis:
    """Nodes, and the indices of those that no interpolating polynomial may straddle."""

    nodes: Array
    breaks: tuple[int, ...]
    degree: int = 3

    @classmethod
    def even(cls, low: float, high: float, count: int, degree: int = 3) -> "HoldingsAxis":
        return cls(np.linspace(low, high, count), (0, count - 1), degree)

    @classmethod
    def of_weights(cls, kinks: Sequence[float], count: int) -> "HoldingsAxis":
        """From 0 to 1 with a node on each kink; between the outer kinks lie ``count`` nodes."""
        edges = [0.0]
        for kink in sorted(kinks):
            if edges[-1] + _NARROWEST_PIECE < kink < 1 - _NARROWEST_PIECE:
                edges.append(kink)
        pieces = []
        for low, high in pairwise([*edges, 1.0]):
            inside = min(kinks) < (low + high) / 2 < max(kinks)
            cells = count - 1 if inside else max(3, math.ceil((high - low) * count / 2))
            pieces.append(np.linspace(low, high, cells, endpoint=False))
        breaks = np.cumsum([0, *map(len, pieces)])
        return cls(np.concatenate([*pieces, [1.0]]), tuple(breaks.tolist()))

    def interpolation(self, points: Array) -> csr_array:
        """The matrix that takes values at the nodes to values at ``points``; flat beyond them."""
        points = points.ravel().clip(self.nodes[0], self.nodes[-1])
        cell = (np.searchsorted(self.nodes, points, "right") - 1).clip(max=len(self.nodes) - 2)
        breaks = np.array(self.breaks)
        piece = np.searchsorted(breaks, cell, "right") - 1
        first = (cell - self.degree // 2).clip(breaks[piece], breaks[piece + 1] - self.degree)
        columns = first + np.arange(self.degree + 1)[:, None]
        used, shares = self.nodes[columns], np.ones(columns.shape)
        for own in range(self.degree + 1):
            for other in set(range(self.degree + 1)) - {own}:
                shares[own] *= (points - used[other]) / (used[own] - used[other])
        starts = np.arange(len(points) + 1) * (self.degree + 1)
        return csr_array(
            (shares.T.ravel(), columns.T.ravel(), starts), (len(points), len(self.nodes))
        )


def weighted_sums(matrix: csr_array, weights: Array, offsets: np.ndarray, width: int) -> csr_array:
    """Add up each run of an interpolation's rows, after scaling and moving each row.

    ``weights`` is (sums, terms). Each row's columns move right by its entry of ``offsets``.
    """
    stencil = matrix.nnz // weights.size
    shares = matrix.data * weights.ravel().repeat(stencil)
    moves = np.broadcast_to(offsets, weights.shape).ravel().repeat(stencil)
    starts = matrix.indptr[:: weights.shape[1]]
    return csr_array((shares, matrix.indices + moves, starts), (len(weights), width))


def normal_rule(spacing: float, tilt: float = 0.0) -> tuple[Array, Array]:
    """Nodes and probabilities of the trapezoid rule, which suffers far less from a kink than
    Gauss-Hermite's. ``tilt`` is how far the integrand may move the mass."""
    half = math.ceil((_NORMAL_REACH + abs(tilt)) / spacing)
    nodes = spacing * np.arange(-half, half + 1, dtype=np.float64)
    density = np.exp(-(nodes**2) / 2)
    return nodes, density / density.sum()


def surface(first: Array, second: Array, values: Array) -> Callable[[Array, Array], Array]:
    """The cubic spline through a table of values."""
    down = make_interp_spline(first, values, k=3)
    across = make_interp_spline(second, down.c.T, k=3)
    spline = NdBSpline((down.t, across.t), np.ascontiguousarray(across.c.T), 3)
    return lambda one, other: spline(np.stack(np.broadcast_arrays(one, other), axis=-1))


def peak(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where each of many single-peaked functions is largest, by golden section.

    A peak at an end of its interval is returned exactly.
    """
    left, right = low, high
    inner = left + _GOLDEN * (right - left)
    height = function(inner)
    for _ in range(_GOLDEN_STEPS):
        trial = left + right - inner
        reached = function(trial)
        better = reached > height
        inner, outer = np.where(better, trial, inner), np.where(better, inner, trial)
        height = np.maximum(reached, height)
        left, right = np.where(outer < inner, outer, left), np.where(outer < inner, right, outer)
    for end in (low, high):
        reached = function(end)
        inner, height = np.where(reached >= height, end, inner), np.maximum(reached, height)
    return inner
