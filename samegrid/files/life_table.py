"""A life table's file: the chance of dying within a year, by age."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from samegrid.errors import InputError
from samegrid.files.numerals import is_number, marks_shown, read_numbers
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheet_files import read_sheets
from samegrid.files.sheets import Sheet, as_text
from samegrid.files.text import read_bytes

MAX_FILE_MB = 2
MAX_CELLS = 100_000
# 65, the year from 65 to 66, or the open interval that ends a table.
_AGE = re.compile(r"(\d{1,3})(?:[.,]0+)?\s*(?:[-–]\s*(\d{1,3})|\+|and (?:over|older)|years?)?")
_AGE_WORDS = {"age", "ages", "x", "alter", "âge", "edad", "età", "leeftijd"}
# The other columns of a published table. A column is never passed over for its figures: one slip
# in the men's would otherwise select the women's.
_OTHER_MEASURE = re.compile(
    r"^(year|[plde](\W?x\W?)?)$|\b([pldemat]\W?x|number|surviv\w+|expect\w+|lived|exposure)\b",
    re.IGNORECASE,
)
_PER = {100: r"%|per ?cent", 100_000: r"per 100\W?000", 1000: r"‰|per (1\W?000|thousand|mille)"}


@dataclass(frozen=True, eq=False)
class _AgeColumn:
    """A column of figures beside the ages. ``label`` adds its sheet and group to ``header``."""

    sheet: Sheet
    index: int
    ages: dict[int, int]  # by row
    header: str
    label: str

    @property
    def cells(self) -> np.ndarray:
        return self.sheet.cells[list(self.ages), self.index]

    @property
    def per(self) -> int:
        """How many lives its figures are for, by its header."""
        return next((n for n, words in _PER.items() if re.search(words, self.header.lower())), 1)


def read_life_table(path: Path, column: str | None) -> tuple[dict[int, float], list[str]]:
    """The chances by age, and warnings. ``column`` is needed where several could be meant."""
    read_bytes(path, MAX_FILE_MB)
    remarks = Remarks()
    sheets = read_sheets(path, None, remarks)
    if sum(sheet.cells.size for sheet in sheets) > MAX_CELLS:
        raise InputError(f"{path.name} has over {MAX_CELLS:,} cells. Keep one year's table.")
    found = [own for sheet in sheets for own in _columns(sheet, named=len(sheets) > 1)]
    if not found:
        raise InputError(
            f"{path.name} is not a life table. It needs a column of whole ages, and one of the "
            "chance of dying within a year."
        )
    return _chances(_chosen(found, column, path.name)), remarks.warnings


def _age(cell: Any) -> int | None:
    match = _AGE.fullmatch(as_text(cell).lower())
    if not match or (match[2] and int(match[2]) != int(match[1]) + 1):
        return None
    return int(match[1])


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", text.casefold()))


def _columns(sheet: Sheet, named: bool) -> list[_AgeColumn]:
    """The ages run down a column or along a row. One headed as age wins, and then the longest."""
    options = [
        (turned, index, _ages_in(turned, index))
        for turned in (sheet, sheet.transposed())
        for index in range(min(turned.cells.shape[1], 12))
    ]

    def merit(option: tuple[Sheet, int, dict[int, int]]) -> tuple[bool, int, bool]:
        turned, index, ages = option
        header = _headers(turned, min(ages))[0][index]
        return bool(_words(header) & _AGE_WORDS), len(set(ages.values())), bool(header)

    if not (options := [option for option in options if len(set(option[2].values())) > 1]):
        return []
    sheet, age_index, ages = max(options, key=merit)
    headers, groups = _headers(sheet, min(ages))
    columns, group = [], ""
    for index, header in enumerate(headers):
        group = "" if index == age_index else groups[index] or group
        row_numbers = index < age_index and bool(headers[age_index]) and not header
        if (
            index != age_index
            and not row_numbers
            and any(is_number(cell) for cell in sheet.cells[list(ages), index])
        ):
            label = " ".join(part for part in (sheet.name * named, group, header) if part)
            place = f"{sheet.across} {index + sheet.first_column}"
            columns.append(_AgeColumn(sheet, index, ages, header, label or place))
    return columns


def _ages_in(sheet: Sheet, index: int) -> dict[int, int]:
    """The age on each row that has one, and something beside it."""
    return {
        row: age
        for row, cell in enumerate(sheet.cells[:, index])
        if (age := _age(cell)) is not None and (sheet.cells[row] != "").sum() > 1
    }


def _headers(sheet: Sheet, first_row: int) -> tuple[list[str], list[str]]:
    """The last row of text above the figures, and the one above it, which may name groups."""
    rows = [[as_text(cell) for cell in row] for row in sheet.cells[:first_row][::-1]]
    blank = [""] * sheet.cells.shape[1]
    own, above, *_ = [*(row for row in rows if any(row[1:])), blank, blank]
    return [header or group for header, group in zip(own, above, strict=True)], above


def _chosen(found: list[_AgeColumn], wanted: str | None, source: str) -> _AgeColumn:
    columns = found
    if wanted is not None:
        exact = [own for own in found if wanted.lower() in (own.label.lower(), own.header.lower())]
        columns = exact or [own for own in found if _words(wanted) <= _words(own.label)]
    if not columns:
        raise InputError(f"{source} has no column {wanted!r}. It has {_labels(found)}.")
    others = columns
    columns = [own for own in columns if not _OTHER_MEASURE.search(own.header)]
    if not columns:
        raise InputError(
            f"{source} gives {_labels(others)}, but mortality is the chance of dying within a "
            "year, q. From survivors l it is 1 - l(x + 1) / l(x), and from survival p it is 1 - p."
        )
    if len(columns) > 1:
        raise InputError(
            f"{source} has several columns that could be meant: {_labels(columns)}. Name one, as "
            f"in mortality: {{file: {source}, column: {columns[-1].label}}}."
        )
    return columns[0]


def _labels(columns: list[_AgeColumn]) -> str:
    return listing([repr(column.label) for column in columns])


def _chances(column: _AgeColumn) -> dict[int, float]:
    rows, cells = list(column.ages), column.cells

    def settle_mark() -> str:
        # No chance is in the thousands, so the mark in 1,000 is a decimal one.
        return "," if any("," in str(c) for c in cells) and marks_shown(cells) != {"."} else "."

    numbers = read_numbers(cells, lambda index: column.sheet.place(rows[index]), settle_mark, "")
    values = np.where(numbers.percent_signs, numbers.values, numbers.values / column.per)
    table: dict[int, float] = {}
    for (row, age), value in zip(column.ages.items(), values.tolist(), strict=True):
        if not np.isnan(value) and table.setdefault(age, value) != value:
            raise InputError(
                f"{column.sheet.place(row)}: the age {age} appears again, with another chance. "
                "Keep the rows of one year and one sex."
            )
    # Dividing by 100 leaves a trace that would make 1.2% another problem than 0.012.
    return {age: float(f"{value:.15g}") for age, value in table.items()}
