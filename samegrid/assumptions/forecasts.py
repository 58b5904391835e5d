"""Lists of expected returns and of volatilities in a sheet, known by their headings."""

import re
from dataclasses import dataclass

import numpy as np

from samegrid.assumptions.grid import Grid
from samegrid.errors import InputError
from samegrid.files.numerals import is_missing

RETURN, VOLATILITY = "expected return", "volatility"
_OTHER = re.compile(
    r"sharpe|ratio|weight|yield|correl|covar|variance|drawdown|\bfees?\b|beta", re.I
)
_ROLES = {
    VOLATILITY: re.compile(
        r"volat|\b(vols?|sd|std|stdev|stddev|sigma|σ|risiko|risque)\b|st(an)?d?(ard)?\.? ?dev"
        r"|\brisk\b(?![ -](premi|free))",
        re.IGNORECASE,
    ),
    RETURN: re.compile(
        r"return|premi(um|a)|rendite|rendement|rendimiento|rentabil|arith|geom|compound"
        r"|\b(rets?|mean|mu|μ|er|cagr|expected)\b|\be[(\[]r[)\]]",
        re.IGNORECASE,
    ),
}
_HEADING_ROWS = 3


@dataclass(frozen=True, eq=False)
class Forecasts:
    """One figure for each of ``names``, down a column. ``role`` says what they are."""

    grid: Grid
    role: str
    heading: str
    names: list[str]
    rows: list[int]
    column: int

    @property
    def description(self) -> str:
        return f"{self.heading!r} of {self.grid.sheet.source}"

    def read(self, chosen: list[int]) -> tuple[np.ndarray, bool]:
        """The ``chosen`` figures, and whether % signs have made them decimals."""
        rows = [self.rows[index] for index in chosen]
        numbers = self.grid.read(rows, [self.column])
        signs = numbers.percent_signs
        for wrong, fault in (
            (np.isnan(numbers.values), f"has no {self.role}. Fill the cell"),
            (~signs & signs.any() & (numbers.values != 0), "has no % sign. Write them all alike"),
        ):
            for index in np.flatnonzero(wrong)[:1]:
                name = self.names[chosen[index]]
                raise InputError(f"{self.grid.sheet.place(rows[index])}: {name} {fault}.")
        return numbers.values, bool(signs.any())


def find_forecasts(grid: Grid, in_matrix: np.ndarray) -> list[Forecasts]:
    """Each column of figures under a telling heading, with each column that may name its rows."""
    figures = np.isfinite(grid.values) & ~in_matrix
    found = []
    for column in np.flatnonzero(figures.any(axis=0)).tolist():
        end = 0
        for top in np.flatnonzero(figures[:, column]).tolist():
            if top < end or not _is_named(grid, top, column) or _is_year(grid.text(top, column)):
                continue
            while top > end and _lacks_its_figure(grid, top - 1, column, figures):
                top -= 1
            rows, end = _rows(grid, top, column, figures)
            words = _heading(grid, top, column)
            if figures.sum() <= len(rows) + 1:  # A bare list is known by its file's name.
                words.insert(0, grid.sheet.name or grid.sheet.source.rpartition(".")[0])
            if role := _role(words):
                found += [
                    Forecasts(grid, role, " ".join(words).strip(), names, rows, column)
                    for names in _names(grid, rows, column)
                ]
    return found


def _is_named(grid: Grid, row: int, column: int) -> bool:
    return bool((grid.sheet.cells[row, :column] != "").any() or grid.words[row, column + 1 :].any())


def _is_year(text: str) -> bool:
    return re.fullmatch(r"(19|20)\d\d", text) is not None


def _has_neighbours(row: int, column: int, figures: np.ndarray) -> bool:
    return bool(figures[row, max(1, column - 1) : column + 2].any())


def _lacks_its_figure(grid: Grid, row: int, column: int, figures: np.ndarray) -> bool:
    """Whether the row belongs to the list, though its cell is empty or mistyped."""
    text = grid.text(row, column)
    mistyped = row > 0 and grid.words[row - 1 : row + 1, column].all() and not _role([text])
    return bool(is_missing(text) or mistyped) and _has_neighbours(row, column, figures)


def _rows(grid: Grid, top: int, column: int, figures: np.ndarray) -> tuple[list[int], int]:
    """The list's rows, past blank lines and section titles, and the row at which it ends."""
    rows: list[int] = []
    for row in range(top, len(figures)):
        another_heading = grid.words[row, column] and not figures[row].any()
        in_matrix = np.isfinite(grid.values[row, column]) and not figures[row, column]
        if another_heading or in_matrix:
            return rows, row
        filled = grid.sheet.cells[row, column] != "" or _has_neighbours(row, column, figures)
        if filled and _is_named(grid, row, column):
            rows.append(row)
    return rows, len(figures)


def _heading(grid: Grid, top: int, column: int) -> list[str]:
    """The words above a column, top first. A merged cell holds its text only at its left end."""
    filled = grid.sheet.cells[:top] != ""
    above = np.flatnonzero(filled[:, column])
    if not len(above) or top - above[-1] > _HEADING_ROWS + 1:
        return []
    words = [grid.text(above[-1], column)]
    for row in range(above[-1] - 1, max(above[-1] - _HEADING_ROWS, -1), -1):
        # Text in the first column is a title, and heads no column in particular.
        left = np.flatnonzero(filled[row, 1 : column + 1]) + 1
        if not len(left) or not grid.words[row, left[-1]]:
            break
        words.insert(0, grid.text(row, left[-1]))
    return words


def _role(words: list[str]) -> str | None:
    """The lowest words that say anything decide."""
    for text in [*reversed(words), " ".join(words)]:
        text = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text)
        if _OTHER.search(text):
            return None
        for role, pattern in _ROLES.items():
            if pattern.search(text):
                return role
    return None


def _names(grid: Grid, rows: list[int], beside: int) -> list[list[str]]:
    """The columns that name most rows: words before numbers, left before right, nearest first."""
    worded = grid.words[rows].sum(axis=0) > 0
    columns = [column for column, words in enumerate(worded) if words or column < beside]
    columns.sort(key=lambda column: (not worded[column], column > beside, abs(column - beside)))
    named = [[grid.text(row, column) for row in rows] for column in columns[:6]]
    return [names for names in named if len(set(names) - {""}) > 0.6 * len(rows)]
