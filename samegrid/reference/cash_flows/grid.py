"""Tables over log wealth and the log wage, and interpolation in them.

A table holds the log of an amount of money over the wage, at the log of wealth over the wage. Such
a table is nearly linear at both ends of both axes, so it is extended by straight lines.
"""

import math
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from samegrid.model.constraints import Array
from samegrid.model.problem import Problem

# How far the wealth axis reaches below the problem's least amount of money, and above its greatest.
_BELOW, _ABOVE = 1e-5, 300.0
_WEALTH_NODES_A_WAGE_NODE = 10
_WAGE_STENCIL = 6


@dataclass(frozen=True, eq=False)
class WealthWageGrid:
    """Both axes are even. One log wage, of 0, serves where the wage only sets the unit of money."""

    log_wealth: Array  # (n,)
    log_wages: Array  # (J,), with a node at 0

    @classmethod
    def covering(cls, problem: Problem, nodes: int, wage_reach: float) -> "WealthWageGrid":
        """``wage_reach`` is how far the log wage's axis goes down. It goes half as far up."""
        life, step = problem.life, problem.step_length
        assert life is not None
        cells = 3 * max(2, nodes // (3 * _WEALTH_NODES_A_WAGE_NODE)) if wage_reach else 0
        log_wages = 1.5 * wage_reach * (np.arange(cells + 1) - 2 * cells // 3) / max(cells, 1)
        payments = step * (life.fixed_income + life.wage_income)
        amounts = np.append(payments, [problem.initial_wealth, life.bequest_cushion])
        low = math.log(_BELOW * amounts[amounts > 0].min()) - log_wages[-1]
        high = math.log(_ABOVE * amounts.sum()) - log_wages[0]
        return cls(np.linspace(low, high, nodes), log_wages)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.log_wages), len(self.log_wealth)

    @property
    def todays_row(self) -> int:
        return int(np.abs(self.log_wages).argmin())

    def wage_stencil(self, log_wages: Array) -> tuple[np.ndarray, Array]:
        """The rows to read at these log wages, held within the axis, and their shares. Each has a
        leading axis more."""
        count = len(self.log_wages)
        if count == 1:
            return np.zeros((1, *log_wages.shape), dtype=int), np.ones((1, *log_wages.shape))
        place = (log_wages - self.log_wages[0]) / (self.log_wages[1] - self.log_wages[0])
        first = np.floor(place).astype(int) + 1 - _WAGE_STENCIL // 2
        offsets = np.arange(_WAGE_STENCIL)
        rows = np.add.outer(offsets, first.clip(0, count - _WAGE_STENCIL))
        return rows, lagrange_shares(offsets, place.clip(0, count - 1) - rows[0])

    def at_wages(self, table: Array, shifts: Array) -> Array:
        """A (J, n) table at each log wage plus each shift, as (shifts, J, n) or (1, J, n)."""
        if len(self.log_wages) == 1 or not shifts.any():
            return table[None]
        moved = self.log_wages + shifts[:, None]
        rows, shares = self.wage_stencil(moved)
        # Beyond the axis, money stays between fixed and in proportion to the wage. A rule that runs
        # out has a cliff in its table, and to extend that would feed on itself at every date.
        spacing = self.log_wages[1] - self.log_wages[0]
        low, high = ((table[[1, -1]] - table[[0, -2]]) / spacing).clip(-1, 0)
        beyond = (moved - moved.clip(*self.log_wages[[0, -1]]))[..., None]
        inside: Array = np.einsum("szjn,szj->zjn", table[rows], shares)
        return inside + beyond * np.where(beyond < 0, low, high)


class Cubic:
    """Each row of a table, (..., n), as a function of log wealth: the cubic through four nodes."""

    def __init__(self, grid: WealthWageGrid, table: Array) -> None:
        self._first, self._spacing = grid.log_wealth[0], grid.log_wealth[1] - grid.log_wealth[0]
        self._cells = cells = table.shape[-1] + 1
        # Padded by straight lines, so that the first and last cells are straight and extend.
        ends = [(0, 0)] * (table.ndim - 1) + [(3, 3)]
        padded = np.pad(table, ends, mode="reflect", reflect_type="odd")
        before, left, right, after = (padded[..., i : i + cells] for i in range(1, 5))
        square = (before + right) / 2 - left
        cube = (after - before) / 6 + (left - right) / 2
        square[..., [0, -1]] = cube[..., [0, -1]] = 0.0
        self._terms = [term.ravel() for term in (left, right - left - square - cube, square, cube)]
        self._row_starts = cells * np.arange(left.size // cells).reshape(*table.shape[:-1], 1)

    def __call__(self, log_wealth: Array) -> Array:
        """``log_wealth`` broadcasts against the table's rows, with any length of last axis."""
        t, (constant, linear, square, cube) = self._located(log_wealth)
        return constant + t * (linear + t * (square + t * cube))

    def with_slope(self, log_wealth: Array) -> tuple[Array, Array]:
        t, (constant, linear, square, cube) = self._located(log_wealth)
        slope = (linear + t * (2 * square + 3 * t * cube)) / self._spacing
        return constant + t * (linear + t * (square + t * cube)), slope

    def _located(self, log_wealth: Array) -> tuple[Array, list[Array]]:
        place = (log_wealth - self._first) / self._spacing + 1
        cell = place.clip(0, self._cells - 1).astype(np.intp)
        index = cell + self._row_starts
        return place - cell, [term.take(index) for term in self._terms]


def lagrange_shares(nodes: np.ndarray, points: Array) -> Array:
    """Each node's share in the polynomial through all of them, (nodes, *points.shape)."""
    shares = np.ones((len(nodes), *points.shape))
    for own, other in permutations(range(len(nodes)), 2):
        shares[own] *= (points - nodes[other]) / (nodes[own] - nodes[other])
    return shares


def power_mean(logs: Array, weights: Array, power: float) -> Array:
    """``log(Σ weights exp(power logs)) / power`` down the first axis; at 0, ``Σ weights logs``."""
    if not power:
        return np.tensordot(weights, logs, 1)
    least = logs.min(axis=0)
    return least + np.log(np.tensordot(weights, np.exp(power * (logs - least)), 1)) / power
