"""Where a table holds each asset's weights: under names in a row, or beside them by time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from samegrid.errors import InputError, suggestion
from samegrid.files.numerals import is_number
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheets import Cells, Sheet, as_text

MAX_ROWS = 10_000
# What a name may stand for besides an asset. No asset's name starts with a space.
TIME, CASH, TOTAL = " time", " cash", " total"
_WORDS = {"time": TIME, "time (years)": TIME, "cash": CASH, "total": TOTAL, "sum": TOTAL}
COUNTDOWN = re.compile(
    r"(years?|yrs|time)[ _]((to|until|till|before)[ _]"
    r"(retirement|target([ _]date)?|horizon|maturity|goal|go)|left|remaining)( \(years\))?",
    re.IGNORECASE,
)
AGE = re.compile(r"(from[ _])?age( \(years\))?", re.IGNORECASE)
_UNIT = re.compile(r"[(\[]?(|-|%|years?|weights?|fraction)[)\]]?", re.IGNORECASE)
_DATE = re.compile(r"(trade |as[ _]of[ _])?date|as[ _]of", re.IGNORECASE)
_SEARCHED_LINES = 100


@dataclass(frozen=True, eq=False)
class WeightLayout:
    """The cells that hold a policy's weights.

    ``sheet`` is turned so that names run along a row; each of ``rows`` is one mix.
    """

    sheet: Sheet
    columns: dict[str, int]
    rows: list[int]
    in_percent: bool

    def cells(self, name: str) -> Cells:
        return self.sheet.cells[self.rows, self.columns[name]]

    def place(self, name: str, mix: int) -> str:
        if self.sheet.turned:
            return f"{self.sheet.transposed().place(self.columns[name])} ({name.strip()})"
        return f"{self.sheet.place(self.rows[mix])}, column {name.strip()}"


def find_weights(
    sheets: list[Sheet], assets: Sequence[str], remarks: Remarks
) -> WeightLayout | None:
    """The row or column that names the most assets, and the weights that go with it.

    ``None`` for names down a column with no row of times, which is a list of positions.
    """
    known = {as_text(asset).lower().lstrip("0") for asset in assets} | {
        "time",
        "time (years)",
        "age",
    }

    def score(sheet: Sheet, row: int) -> tuple[int, bool]:
        named = [as_text(cell).lower().lstrip("'0") in known for cell in sheet.cells[row]]
        named = (sheet.cells[row] != "") & named
        # A lone name fits both ways; its weight then shows which is meant.
        beside = any(map(is_number, sheet.cells[row + 1 : row + 3, named].ravel()))
        return len(set(sheet.cells[row, named])), beside

    scored = [
        (score(sheet, row), sheet, row)
        for sheet in (*sheets, *(s.transposed() for s in sheets if len(s.cells) <= MAX_ROWS))
        for row in np.flatnonzero((sheet.cells[:_SEARCHED_LINES] != "").any(axis=1)).tolist()
    ]
    if not scored:
        raise InputError(f"{sheets[0].source} is empty.")
    best, sheet, row = max(scored, key=lambda entry: entry[0])
    if sheet.turned and all(_meaning(cell, assets) != TIME for cell in sheet.cells[row]):
        return None
    rivals = {other.name for points, other, _ in scored if points[0] == best[0] > 0} - {sheet.name}
    if rivals:
        remarks.warn(f"{sheet.source} is used; the sheets {listing(sorted(rivals))} are not.")
    return _across(sheet, row, assets, remarks)


def _meaning(cell: object, assets: Sequence[str]) -> str | None:
    """The asset that a cell names, or else ``TIME``, ``CASH`` or ``TOTAL``."""
    text = as_text(cell)
    spelled = {as_text(asset): asset for asset in assets}
    for candidate in (text, text.removeprefix("'")):
        if candidate in spelled:
            return spelled[candidate]
    alike = [asset for name, asset in spelled.items() if name.lower() == text.lower()]
    if not alike and isinstance(cell, float):  # A workbook stores a typed 0700 as 700.
        alike = [asset for asset in assets if asset.isdecimal() and int(asset) == cell]
    word = TIME if COUNTDOWN.fullmatch(text) or AGE.fullmatch(text) else _WORDS.get(text.lower())
    return alike[0] if len(alike) == 1 else word


def _named(sheet: Sheet, row: int, indices: list[int], assets: Sequence[str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for index in indices:
        cell = sheet.cells[row, index]
        where = sheet.transposed().place(index) if sheet.turned else sheet.place(row)
        if (name := _meaning(cell, assets)) is None:
            text = as_text(cell)[:60]
            hint = suggestion(text, [*assets, "time"])
            raise InputError(f"{where}: {text!r} is not an asset of the problem. {hint}")
        if name in columns:
            raise InputError(f"{where}: {name.strip()!r} appears twice. Keep one.")
        columns[name] = index
    return columns


def _across(sheet: Sheet, header: int, assets: Sequence[str], remarks: Remarks) -> WeightLayout:
    cells = sheet.cells
    # Down a column, titles and footers stand among the names.
    titles = sheet.turned & (cells[header + 1 :] == "").all(axis=0)
    named = np.flatnonzero((cells[header] != "") & ~titles).tolist()
    # A column of words, such as a mix's name or a comment, holds no weights. Nor does a date,
    # though 20240328 looks like a number.
    words = [
        index
        for index in named
        if not _meaning(cells[header, index], assets)
        and any(below := cells[header + 1 : header + MAX_ROWS, index])
        and (not any(map(is_number, below)) or _DATE.fullmatch(as_text(cells[header, index])))
    ]
    columns = _named(sheet, header, [i for i in named if i not in words] or named, assets)
    filled = np.flatnonzero((cells != "").any(axis=1))
    rows = [
        row
        for row in filled[filled > header].tolist()
        if not str(cells[row, 0]).startswith("# ") and list(cells[row]) != list(cells[header])
    ]
    in_percent = False
    if rows and all(_UNIT.fullmatch(as_text(cell)) for cell in cells[rows[0]]):
        in_percent = any("%" in cell for cell in cells[rows.pop(0)])
    if len(rows) > MAX_ROWS:
        raise InputError(f"{sheet.source} has {len(rows):,} rows; the limit is {MAX_ROWS:,}.")
    while len(rows) > 1 and _is_prose(cells[rows[-1]]):
        remarks.note(f"{sheet.place(rows.pop())} holds no weights and is left out.")
    if not rows:
        raise InputError(f"{sheet.source} has no row of weights under its header. Add one.")
    unnamed = [i for i in range(min(columns.values()), cells.shape[1]) if cells[header, i] == ""]
    for row in rows:
        for cell in filter(is_number, cells[row, unnamed]):
            raise InputError(
                f"{sheet.place(row)}: {as_text(cell)!r} is under no column name. With decimal "
                "commas, separate the cells by semicolons."
            )
    return WeightLayout(sheet, columns, rows, in_percent)


def _is_prose(cells: Cells) -> bool:
    first = next(cell for cell in cells if cell != "")
    return not any(map(is_number, cells)) and not str(first)[0].isdigit()
