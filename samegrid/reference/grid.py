"""A uniform grid of states, and the Gaussian average of a function given on it.

States are whitened: one step's innovation is standard normal in every direction.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import NdBSpline, make_interp_spline

from samegrid.errors import InputError
from samegrid.model.constraints import Array

# The trapezoid rule integrates a unit Gaussian to 2 exp(-2π² / spacing²), here 1e-13.
WIDEST_SPACING = 0.8
KERNEL_REACH = 10.0
_DEGREE = 5


class OutsideGrid(InputError):
    """A state lies where the reference was not solved."""


@dataclass(frozen=True, eq=False)
class PredictorGrid:
    """A box with ``shape`` evenly spaced nodes. With no predictor it is a single point."""

    low: Array
    high: Array
    shape: tuple[int, ...]

    @classmethod
    def spanning(cls, low: Array, high: Array, nodes: int) -> "PredictorGrid":
        """At least ``nodes`` on each axis, and enough to resolve one innovation."""
        needed = (math.ceil(width / WIDEST_SPACING) + 1 for width in high - low)
        return cls(low, high, tuple(max(nodes, count) for count in needed))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> Array:
        return (self.high - self.low) / (np.array(self.shape) - 1)

    @property
    def axes(self) -> list[Array]:
        return [np.linspace(*axis) for axis in zip(self.low, self.high, self.shape, strict=True)]

    @property
    def states(self) -> Array:
        """Every node, (size, d)."""
        columns = np.array(np.meshgrid(*self.axes, indexing="ij"))
        return columns.reshape(len(self.shape), self.size).T

    def contains(self, states: Array) -> bool:
        return bool(((states >= self.low) & (states <= self.high)).all())


class ExpectedContinuation:
    """``G(m) = log E q(m + δ)``, from ``log q`` on a grid; linear beyond the grid.

    ``log q`` has a kink in its slope wherever a row starts to bind. G is smooth, so G is what
    the spline holds.
    """

    def __init__(self, grid: PredictorGrid, log_continuation: Array) -> None:
        self.grid = grid
        values = log_continuation.reshape(grid.shape)
        for axis, spacing in enumerate(grid.spacing):
            values = _log_average(values.swapaxes(axis, -1), spacing).swapaxes(axis, -1)
        knots = []
        for axis, nodes in enumerate(grid.axes):
            spline = make_interp_spline(nodes, values, k=_DEGREE, axis=axis)
            values = np.moveaxis(spline.c, 0, axis)
            knots.append(spline.t)
        self._coefficients = values
        self._spline = NdBSpline(tuple(knots), values, _DEGREE) if knots else None
        self._units = np.eye(len(knots), dtype=int)

    def value(self, centres: Array) -> Array:
        values = self._derivative(centres, np.zeros(len(self._units), dtype=int))
        beyond = centres - centres.clip(self.grid.low, self.grid.high)
        outside = beyond.any(axis=1)
        values[outside] += (beyond[outside] * self.gradient(centres[outside])).sum(axis=1)
        return values

    def gradient(self, centres: Array) -> Array:
        gradient = np.empty_like(centres)
        for axis, unit in enumerate(self._units):
            gradient[:, axis] = self._derivative(centres, unit)
        return gradient

    def hessian(self, centres: Array) -> Array:
        """The derivative of ``gradient``, (N, d, d)."""
        hessian = np.empty((len(centres), *self._units.shape))
        for i, j in zip(*np.triu_indices(len(self._units)), strict=True):
            order = self._units[i] + self._units[j]
            hessian[:, i, j] = hessian[:, j, i] = self._derivative(centres, order)
        return hessian * ((centres >= self.grid.low) & (centres <= self.grid.high))[:, None, :]

    def change(self, centres: Array, moves: Array) -> Array:
        """``G(centres + moves) - G(centres)``, without cancellation where the move is small."""
        change = np.empty(len(centres))
        small = (np.abs(moves) < 1e-3).all(axis=1)
        start, move = centres[small], moves[small]
        gauss_points = 0.5 + np.array([-1, 1]) / math.sqrt(12)
        slopes = [self.gradient(start + share * move) for share in gauss_points]
        change[small] = (np.mean(slopes, axis=0) * move).sum(axis=1)
        start, move = centres[~small], moves[~small]
        change[~small] = self.value(start + move) - self.value(start)
        return change

    def _derivative(self, centres: Array, order: np.ndarray) -> Array:
        if self._spline is None:
            return np.full(len(centres), self._coefficients)
        return self._spline(centres.clip(self.grid.low, self.grid.high), nu=order)


def _log_average(values: Array, spacing: float) -> Array:
    """``log E exp(values)`` under a unit Gaussian along the last axis, by the trapezoid rule."""
    reach = math.ceil(KERNEL_REACH / spacing)
    outward = np.arange(1, reach + 1)
    before = values[..., :1] + (values[..., :1] - values[..., 1:2]) * outward[::-1]
    after = values[..., -1:] + (values[..., -1:] - values[..., -2:-1]) * outward
    windows = sliding_window_view(np.concatenate([before, values, after], -1), 2 * reach + 1, -1)
    kernel = np.exp(-0.5 * (spacing * np.arange(-reach, reach + 1)) ** 2)
    ratios = windows - values[..., None]
    return values + np.log(np.exp(ratios, out=ratios) @ (kernel / kernel.sum()))
