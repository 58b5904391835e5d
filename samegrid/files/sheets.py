"""A grid of cells, with nothing interpreted yet."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from samegrid.errors import InputError
from samegrid.files.remarks import listing

MAX_CELLS = 10_000_000
MAX_COLUMNS = 5000

Cells = NDArray[np.object_]
SPACES = r"\s+"


@dataclass(frozen=True, eq=False)
class Sheet:
    """A grid of cells from a text file, a worksheet or a DataFrame.

    Each cell is trimmed text, or a float where a workbook stores a number. ``separator`` is
    ``None`` for a workbook. ``widths`` counts the cells typed on each line of a text file, and is
    empty where that is unknown. ``first_row`` and ``first_column`` number its corner as the user
    would; ``turned`` if its rows are the file's columns.
    """

    source: str
    name: str
    cells: Cells
    separator: str | None = None
    widths: list[int] = field(default_factory=list)
    first_row: int = 1
    first_column: int = 1
    turned: bool = False

    @property
    def down(self) -> str:
        """What the user calls a row of ``cells``."""
        return "column" if self.turned else "row" if self.separator is None else "line"

    @property
    def across(self) -> str:
        """What the user calls a column of ``cells``."""
        return "row" if self.turned else "column"

    def line(self, row: int) -> str:
        return f"{self.down} {row + self.first_row}"

    def place(self, row: int) -> str:
        return f"{self.source}, {self.line(row)}"

    def transposed(self) -> "Sheet":
        return replace(
            self,
            cells=self.cells.T,
            widths=[],
            turned=not self.turned,
            first_row=self.first_column,
            first_column=self.first_row,
        )

    def strip(self, start: int, stop: int) -> "Sheet":
        """The columns from ``start`` up to ``stop``."""
        cells = self.cells[:, start:stop]
        return replace(self, cells=cells, widths=[], first_column=self.first_column + start)


def as_text(cell: Any) -> str:
    """A cell as a name: the number 7203 is ``7203``, and a wrapped header is one line."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return " ".join(unicodedata.normalize("NFC", cell).split())


def name_key(name: str) -> str:
    """A name without its case, accents, spaces, punctuation, list number and footnote marks."""
    name = re.sub(r"^\(?\d{1,3}[.)]\s+|[¹²³⁴⁵⁶⁷⁸⁹⁰]", "", name).replace("&", "and")
    plain = unicodedata.normalize("NFKD", name).casefold()
    return "".join(letter for letter in plain if letter.isalnum() or letter in "+<>") or name


def matching(choice: str, names: list[str], titles: list[str]) -> list[int]:
    """The sheets or tables of this name; else that of this number; else those whose title has it.

    A small number is never sought within a title, where it would match a year.
    """
    if found := [i for i, name in enumerate(names) if name.lower() == choice.lower()]:
        return found
    if choice.isdecimal() and len(choice) < 4:
        return [i for i in range(len(names)) if i + 1 == int(choice)]
    return [i for i, title in enumerate(titles) if choice.lower() in title.lower()]


def chosen_sheet(sheets: list[Sheet], choice: str, flag: str) -> Sheet:
    titles = [sheet.name or sheet.source for sheet in sheets]
    if len(found := matching(choice, titles, titles)) != 1:
        menu = listing([f"{i} {title!r}" for i, title in enumerate(titles, 1)], 12)
        raise InputError(f"{flag} {choice} names {len(found) or 'no'} sheets. Choose among {menu}.")
    return sheets[found[0]]


def check_size(source: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{source} has at least {rows:,} rows of {columns:,} columns; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Keep only what is needed."
        )
