"""Correlation and covariance matrices in a sheet: whole or triangular, named on any side."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from samegrid.assumptions.grid import Grid
from samegrid.errors import InputError
from samegrid.files.sheets import name_key

_MOST_REPEATS = 20


@dataclass(frozen=True, eq=False)
class Matrix:
    """The place of a correlation or covariance matrix in a sheet.

    Asset ``i`` has ``rows[i]`` and ``columns[i]``. ``names`` is empty if the sheet has none.
    """

    grid: Grid
    names: list[str]
    rows: list[int]
    columns: list[int]

    @property
    def is_correlation(self) -> bool:
        diagonal = self.grid.values[self.rows, self.columns]
        stated = diagonal[diagonal > 0]
        return not len(stated) or any(np.isclose(stated, one).mean() > 0.5 for one in (1, 100))

    def read(self, chosen: list[int], names: list[str]) -> np.ndarray:
        """The full matrix of the ``chosen`` assets; correlations as decimals."""
        rows, columns = [self.rows[i] for i in chosen], [self.columns[i] for i in chosen]
        matrix = self.grid.read(rows, columns).values.reshape(len(chosen), -1)
        for triangle in (np.less.outer(rows, rows), np.greater.outer(rows, rows)):
            if (
                not np.nan_to_num(matrix[triangle]).any()
                and np.nan_to_num(matrix.T[triangle]).any()
            ):
                matrix[triangle] = np.nan  # Zeros that only fill the unused half.
        matrix = np.where(np.isnan(matrix), matrix.T, matrix)
        if self.is_correlation:
            matrix /= 100 if np.nanmax(np.abs(matrix), initial=0) > 2 else 1
            np.fill_diagonal(matrix, np.nan_to_num(matrix.diagonal(), nan=1.0))
        for i, j in np.argwhere(np.isnan(matrix))[:1]:
            raise InputError(
                f"{self.grid.sheet.place(rows[i])}: the matrix has no figure for {names[i]} and "
                f"{names[j]}. Fill the cell."
            )
        return matrix


def find_matrices(grid: Grid) -> list[Matrix]:
    """Those whose rows and columns share names, and those known by their diagonal alone."""
    named = _named_on_both_sides(grid)
    taken = {cell for matrix in named for cell in zip(matrix.rows, matrix.columns, strict=True)}
    return named + [
        m for m in _by_diagonal(grid) if set(zip(m.rows, m.columns, strict=True)) - taken
    ]


def _named_on_both_sides(grid: Grid) -> list[Matrix]:
    places: dict[str, list[tuple[int, int]]] = defaultdict(list)
    codes = (grid.values >= 1000) & (grid.values % 1 == 0)  # Tickers such as 7203.
    for row, column in np.argwhere(grid.words | codes).tolist():
        places[name_key(grid.text(row, column))].append((row, column))
    # By header row and column of names: each name's row and column.
    crossings: dict[tuple[int, int], dict[str, tuple[int, int]]] = defaultdict(dict)
    for key, cells in places.items():
        for top, column in cells[:_MOST_REPEATS]:
            for row, left in cells[:_MOST_REPEATS]:
                if row > top and left != column and not grid.words[row, column]:
                    crossings[top, left].setdefault(key, (row, column))
    found = []
    for (top, left), cells_by_name in crossings.items():
        rows, columns = map(list, zip(*sorted(cells_by_name.values()), strict=True))
        filled = np.isfinite(grid.values[np.ix_(rows, columns)])
        if len(rows) > 1 and rows[0] - top < 5 and (filled | filled.T).mean() >= 0.5:
            found.append(Matrix(grid, [grid.text(row, left) for row in rows], rows, columns))
    # A list beside the matrix names its rows a second time.
    return list({(*matrix.rows, *matrix.columns): matrix for matrix in found}.values())


def _by_diagonal(grid: Grid) -> list[Matrix]:
    values = np.pad(grid.values, (0, 1), constant_values=np.nan)
    corner, following = values[:-1, :-1], values[1:, 1:]
    right, below = values[:-1, 1:], values[1:, :-1]
    mirrored = (right == below) | (np.isnan(right) != np.isnan(below)) | (corner == following)
    starts = (corner > 0) & (following > 0) & mirrored
    found, covered = [], np.zeros_like(starts)
    for top, left in np.argwhere(starts).tolist():
        if not covered[top, left] and (size := _size(values[top:, left:])) > 1:
            covered[top : top + size, left : left + size] |= size > 2
            rows, columns = list(range(top, top + size)), list(range(left, left + size))
            names = _labels(grid, rows, left) or _labels(grid.transposed(), columns, top)
            found.append(Matrix(grid, names, rows, columns))
    return found


def _size(values: np.ndarray) -> int:
    """How far the block at the top left has a diagonal of ones, or is symmetric or triangular."""
    size, is_unit = 1, values[0, 0] in (1, 100)
    while values[size, size] > 0:
        row, column = values[size, :size], values[:size, size]
        filled = np.isfinite(row).all() or np.isfinite(column).all()
        one_sided = np.isnan(row).all() or np.isnan(column).all()
        if is_unit and values[size, size] != values[0, 0]:
            break
        if not is_unit and not (filled and (one_sided or np.allclose(row, column, rtol=1e-4))):
            break
        size += 1
    return size


def _labels(grid: Grid, rows: list[int], before: int) -> list[str]:
    """The nearest column to the left that gives each row a name of its own."""
    for column in range(before - 1, -1, -1):
        names = [grid.text(row, column) for row in rows]
        if grid.words[rows, column].all() and max(Counter(names).values()) == 1:
            return names
    return []
