"""A policy given as a table: one row is a fixed mix, and a ``time`` column makes a glide path."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from samegrid.errors import InputError, suggestion
from samegrid.files.numerals import Numbers, is_number, marks_shown, read_numbers
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheets import Sheet, as_text, read_sheets
from samegrid.model.problem_file import MAX_HORIZON

__all__ = ["PolicyTable", "read_policy_table"]

MAX_ROWS = 10_000
# A bare weight this large is far more likely a percentage than leverage.
LARGEST_BARE_WEIGHT = 10.0
_TIME = "time"
_TIME_HEADERS = ("time", "time (years)")
_UNIT = re.compile(r"[(\[]?(|-|%|years?|weights?|fraction)[)\]]?", re.IGNORECASE)
_SEARCHED_ROWS = 100


@dataclass(frozen=True, eq=False)
class PolicyTable:
    """``weights[i]``, in the problem's asset order, holds from ``times[i]`` years on.

    ``times`` ascends and starts at or before 0. ``notes`` say what was assumed or left out.
    """

    times: NDArray[np.float64]
    weights: NDArray[np.float64]
    notes: list[str]


def read_policy_table(path: Path, assets: Sequence[str]) -> PolicyTable:
    """Read a CSV, TSV or xlsx table with one column for each asset."""
    remarks = Remarks()
    sheet, header_row = _find_header(path, read_sheets(path, None, remarks), assets, remarks)
    columns = _columns(sheet, header_row, assets)
    rows = _rows(sheet, header_row, columns, remarks)
    numbers = {name: _numbers(sheet, rows, name, index) for name, index in columns.items()}
    weights = np.column_stack([numbers[asset].values for asset in assets])
    signs = np.column_stack([numbers[asset].percent_signs for asset in assets])
    _refuse_bare_percentages(sheet, rows, assets, weights, signs)
    if _TIME in columns and _TIME not in assets:
        times = numbers[_TIME].values
    elif len(rows) == 1:
        times = np.zeros(1)
    else:
        raise InputError(
            f"{sheet.source} has {len(rows)} rows of weights but no time column. Keep one row for "
            "a fixed mix, or add a column named time, in years, for a glide path."
        )
    order = _time_order(sheet, rows, times)
    return PolicyTable(times[order], weights[order], remarks.warnings + remarks.notes)


def _meaning(cell: object, assets: Sequence[str]) -> str | None:
    """The asset, or the time, that a header cell names."""
    text = as_text(cell)
    spelled = {as_text(asset): asset for asset in assets}
    for candidate in (text, text.removeprefix("'")):
        if candidate in spelled:
            return spelled[candidate]
    if text.lower() in _TIME_HEADERS:
        return _TIME
    alike = [asset for name, asset in spelled.items() if name.lower() == text.lower()]
    if not alike and isinstance(cell, float):  # A workbook stores a typed 0700 as 700.
        alike = [asset for asset in assets if asset.isdecimal() and int(asset) == cell]
    return alike[0] if len(alike) == 1 else None


def _find_header(
    path: Path, sheets: list[Sheet], assets: Sequence[str], remarks: Remarks
) -> tuple[Sheet, int]:
    """The first row that names the most assets."""
    known = {as_text(asset).lower().lstrip("0") for asset in assets} | set(_TIME_HEADERS)
    scored = [
        (len({as_text(c).lower().lstrip("'0") for c in cells if c != ""} & known), sheet, row)
        for sheet in sheets
        for row, cells in enumerate(sheet.cells[:_SEARCHED_ROWS])
        if (cells != "").any()
    ]
    if not scored:
        raise InputError(f"{path.name} is empty.")
    best, sheet, row = max(scored, key=lambda entry: entry[0])
    rivals = {other.name for score, other, _ in scored if score == best > 0 and other is not sheet}
    if rivals:
        remarks.warn(f"{sheet.source} is used; the sheets {listing(sorted(rivals))} are not.")
    down = {_meaning(cell, assets) for cell in sheet.cells[: len(assets) + _SEARCHED_ROWS, 0]}
    if best < len(assets) and down >= set(assets):
        raise InputError(
            f"{sheet.source} lists the assets down a column. Put their names across the first row "
            "and the weights below them."
        )
    return sheet, row


def _columns(sheet: Sheet, header_row: int, assets: Sequence[str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    where = sheet.place(header_row)
    for index, cell in enumerate(sheet.cells[header_row]):
        if cell == "":
            continue
        name = _meaning(cell, assets)
        if name is None:
            text = as_text(cell)[:60]
            hint = suggestion(text, [*assets, _TIME])
            if text.lower() == "cash":
                hint = "Cash is whatever the weights leave over: remove the column."
            raise InputError(f"{where}: the column {text!r} is not an asset of the problem. {hint}")
        if name in columns:
            raise InputError(f"{where}: the column {name!r} appears twice. Keep one.")
        columns[name] = index
    if missing := [asset for asset in assets if asset not in columns]:
        raise InputError(
            f"{where}: there is no column for {listing(missing)}. Add one for each asset, with 0 "
            "if it is not held."
        )
    return columns


def _rows(sheet: Sheet, header_row: int, columns: dict[str, int], remarks: Remarks) -> list[int]:
    """The rows of weights. Lines of text after them are a footer."""
    named = list(columns.values())
    filled = np.flatnonzero((sheet.cells != "").any(axis=1))
    rows = [
        row
        for row in filled[filled > header_row].tolist()
        if not str(sheet.cells[row, 0]).startswith("# ")
        and list(sheet.cells[row]) != list(sheet.cells[header_row])
    ]
    if rows and all(_UNIT.fullmatch(as_text(cell)) for cell in sheet.cells[rows[0]]):
        del rows[0]
    if len(rows) > MAX_ROWS:
        raise InputError(f"{sheet.source} has {len(rows):,} rows; the limit is {MAX_ROWS:,}.")
    while len(rows) > 1 and _is_prose(sheet.cells[rows[-1]]):
        remarks.note(f"{sheet.place(rows.pop())} holds no weights and is left out.")
    if not rows:
        raise InputError(f"{sheet.source} has no row of weights under its header. Add one.")
    for row in rows:
        for index, cell in enumerate(sheet.cells[row]):
            if index > min(named) and index not in named and is_number(cell):
                raise InputError(
                    f"{sheet.place(row)}: {as_text(cell)!r} is under no column name. With decimal "
                    "commas, separate the cells by semicolons."
                )
    return rows


def _is_prose(cells: np.ndarray) -> bool:
    first = next(cell for cell in cells if cell != "")
    return not any(map(is_number, cells)) and not str(first)[0].isdigit()


def _numbers(sheet: Sheet, rows: list[int], name: str, index: int) -> Numbers:
    cells = sheet.cells[rows, index]

    def place(row: int) -> str:
        return f"{sheet.place(rows[row])}, column {name}"

    def settle_mark() -> str:
        # No weight or time is in the thousands, so the mark in 1,125 is a decimal one.
        shown = marks_shown(cells)
        return shown.pop() if shown else "," if any("," in str(cell) for cell in cells) else "."

    for row, cell in enumerate(cells):
        if not is_number(cell):
            shown = repr(as_text(cell)[:40]) if cell != "" else "an empty cell"
            fix = "Give years from the start." if name == _TIME else "Write 0.6, 60% or 0."
            raise InputError(f"{place(row)}: {shown} is not a number. {fix}")
    return read_numbers(cells, place, settle_mark, "")


def _refuse_bare_percentages(
    sheet: Sheet, rows: list[int], assets: Sequence[str], weights: np.ndarray, signs: np.ndarray
) -> None:
    bare = np.where(signs, 0.0, np.abs(weights))
    suspect = (bare >= LARGEST_BARE_WEIGHT) | ((bare > 1) & signs.any())
    suspect |= (bare > 1) & (weights.sum(axis=1, keepdims=True) >= 2 * LARGEST_BARE_WEIGHT)
    for row, index in np.argwhere(suspect)[:1]:
        value = weights[row, index]
        raise InputError(
            f"{sheet.place(rows[row])}: the weight of {assets[index]} is {value:g}, which looks "
            f"like a percentage. Write {value / 100:g} or {value:g}%; for {value:g} times wealth, "
            f"write {100 * value:g}% as text."
        )


def _time_order(sheet: Sheet, rows: list[int], times: np.ndarray) -> np.ndarray:
    order = np.argsort(times, kind="stable")
    if times.max() > MAX_HORIZON or times.min() > 0:
        index = order[0] if times.min() > 0 else order[-1]
        raise InputError(
            f"{sheet.place(rows[index])}: time is {times[index]:g}. Times are years from the "
            f"start: the first must be 0 and none above {MAX_HORIZON:g}."
        )
    for repeat in np.flatnonzero(np.diff(times[order]) == 0)[:1]:
        index = order[repeat + 1]
        raise InputError(
            f"{sheet.place(rows[index])}: the time {times[index]:g} appears twice. Keep one row."
        )
    return order
