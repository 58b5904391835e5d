"""A sheet of assumptions, with its numbers parsed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from samegrid.files.numerals import Numbers, is_missing, marks_shown, read_numbers, rough_value
from samegrid.files.sheets import Sheet, as_text

MAX_SIDE = 1200


@dataclass(frozen=True, eq=False)
class Grid:
    """A sheet with each cell classed as a number, text or empty.

    ``values`` is NaN where a cell holds no number, and ``words`` marks the cells of text.
    """

    sheet: Sheet
    values: np.ndarray
    words: np.ndarray
    decimal: str | None

    @classmethod
    def of(cls, sheet: Sheet, decimal: str | None) -> "Grid":
        values = np.array([rough_value(cell) for cell in sheet.cells.flat]).reshape(
            sheet.cells.shape
        )
        words = np.isnan(values) & (sheet.cells != "")
        words[words] = [not is_missing(cell) for cell in sheet.cells[words]]
        return cls(sheet, values, words, decimal)

    def transposed(self) -> "Grid":
        return Grid(self.sheet.transposed(), self.values.T, self.words.T, self.decimal)

    def text(self, row: int, column: int) -> str:
        return as_text(self.sheet.cells[row, column])

    def read(self, rows: Sequence[int], columns: Sequence[int]) -> Numbers:
        """The cells at these rows and columns, as one flat list."""
        cells = self.sheet.cells[np.ix_(rows, columns)].ravel()

        def place(index: int) -> str:
            row, column = divmod(index, len(columns))
            across = f"{self.sheet.across} {columns[column] + self.sheet.first_column}"
            return f"{self.sheet.place(rows[row])}, {across}"

        def settle_mark() -> str:
            # No return or correlation is in the thousands, so the mark in 1,000 is a decimal one.
            commas = any("," in str(cell) for cell in cells) and marks_shown(cells) != {"."}
            return self.decimal or ("," if commas else ".")

        return read_numbers(cells, place, settle_mark, "")
