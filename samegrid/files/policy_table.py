"""A policy given as a table: one mix is held throughout, and ``time`` makes a glide path."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from samegrid.errors import InputError
from samegrid.files.frames import frame_sheet
from samegrid.files.numerals import Numbers, is_number, marks_shown, read_numbers, typed_decimals
from samegrid.files.policy_times import (
    counted_down,
    counted_from_first_age,
    counts_to_retirement,
    row_dates,
    time_order,
)
from samegrid.files.positions.reading import read_positions
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheet_files import read_sheets
from samegrid.files.sheets import as_text
from samegrid.files.weight_layout import CASH, TIME, TOTAL, WeightLayout, find_weights

__all__ = ["PolicyTable", "read_policy_table", "table_from_frame"]

# A bare weight this large is far more likely a percentage than leverage.
LARGEST_BARE_WEIGHT = 10.0
# 0.4 is meant exactly, and 33% may be a third: nobody rounds weights to less than whole percents.
_FEWEST_DECIMALS = 2


@dataclass(frozen=True, eq=False)
class PolicyTable:
    """``weights[i]``, in the problem's asset order, holds from ``times[i]`` years on.

    ``times`` ascends and starts at or before 0. ``rounding[i]`` is half a unit of the last digit
    typed in that mix. ``notes`` say what was assumed or left out.
    A table by calendar date has its rows' ``dates``, and one that counts down has the
    ``years_left`` of its first row, and one by age has its ``first_age``; ``times`` are then
    counted from that row.
    """

    times: NDArray[np.float64]
    weights: NDArray[np.float64]
    rounding: NDArray[np.float64]
    notes: list[str]
    dates: pd.DatetimeIndex | None = None
    years_left: float | None = None
    to_retirement: bool = False  # the years left are not those to the horizon
    first_age: float | None = None

    def ending_at(self, horizon: float) -> "PolicyTable":
        """A table that counts down, timed to reach 0 at ``horizon``. Any other stays as it is."""
        if self.first_age is not None:
            raise InputError("a table by age needs a problem with cash flows and an age.")
        if self.years_left is None or self.years_left == horizon:
            return replace(self, years_left=None)
        times = self.times + horizon - self.years_left
        times[0] = min(times[0], 0.0)
        note = (
            f"The table counts down from {self.years_left:g} years, and is read as the years left "
            f"to the problem's horizon of {horizon:g}. To start at its first row whatever the "
            "horizon, give it a time column that counts up from 0."
        )
        return replace(self, times=times, notes=[*self.notes, note], years_left=None)


def read_policy_table(
    path: Path, assets: Sequence[str], *, dated: bool = False, date_order: str | None = None
) -> PolicyTable:
    """Read a text file or a workbook that names the assets across a row or down a column.

    With ``dated``, a column of calendar dates may stand for the times.
    """
    remarks = Remarks()
    if (layout := find_weights(read_sheets(path, None, remarks), assets, remarks)) is None:
        return _listed_mix(path, path.name, assets)
    return _table(layout, assets, remarks, row_dates(layout, date_order) if dated else None)


def table_from_frame(
    frame: pd.DataFrame,
    assets: Sequence[str],
    source: str = "the policy",
    *,
    dated: bool = False,
    date_order: str | None = None,
) -> PolicyTable:
    """The same from a DataFrame."""
    remarks = Remarks()
    if (layout := find_weights([frame_sheet(frame, source)], assets, remarks)) is None:
        return _listed_mix(frame, source, assets)
    return _table(layout, assets, remarks, row_dates(layout, date_order) if dated else None)


def _listed_mix(table: Path | pd.DataFrame, source: str, assets: Sequence[str]) -> PolicyTable:
    found = read_positions(table, assets, "mix")
    _check_complete(source, "line", found.weights, assets)
    weights = np.array([[found.weights[asset] for asset in assets]])
    notes = found.warnings + found.notes
    return PolicyTable(np.zeros(1), weights, np.array([found.rounding]), notes)


def _check_complete(source: str, line: str, named: Container[str], assets: Sequence[str]) -> None:
    if missing := [asset for asset in assets if asset not in named]:
        raise InputError(
            f"{source}: there is no {line} for {listing(missing)}. Add one for each asset, with 0 "
            "if it is not held."
        )


def _table(
    layout: WeightLayout, assets: Sequence[str], remarks: Remarks, dates: pd.DatetimeIndex | None
) -> PolicyTable:
    source, line = layout.sheet.source, "line" if layout.sheet.turned else "column"
    _check_complete(source, line, layout.columns, assets)
    names = [name for name in layout.columns if name != TIME]
    years_left = first_age = None
    if TIME in layout.columns:
        times, years_left = counted_down(layout, _numbers(layout, TIME).values)
        times, first_age = counted_from_first_age(layout, times)
    elif dates is not None:
        times = (dates - dates.min()).days.to_numpy() / 365.25
    elif len(layout.rows) == 1:
        times = np.zeros(1)
    else:
        raise InputError(
            f"{source} has {len(layout.rows)} rows of weights but no time column. Keep one row for "
            "a fixed mix, or add a column named time, in years from the start, for a glide path. "
            "Weights by calendar date serve only a backtest."
        )
    values, rounding = _weights(layout, names, remarks)
    by_name = dict(zip(names, values.T, strict=True))
    weights = np.column_stack([by_name[asset] for asset in assets])
    _check_sums(layout, by_name, weights.sum(axis=1), rounding * len(names))
    order = time_order(layout, times)
    notes = remarks.warnings + remarks.notes
    dates = None if dates is None else dates[order]
    rows = times[order], weights[order], rounding[order]
    return PolicyTable(*rows, notes, dates, years_left, counts_to_retirement(layout), first_age)


def _numbers(layout: WeightLayout, name: str) -> Numbers:
    cells = layout.cells(name)

    def settle_mark() -> str:
        # No weight or time is in the thousands, so the mark in 1,125 is a decimal one.
        shown = marks_shown(cells)
        return shown.pop() if shown else "," if any("," in str(cell) for cell in cells) else "."

    for mix, cell in enumerate(cells):
        if not is_number(cell):
            shown = repr(as_text(cell)[:40]) if cell != "" else "an empty cell"
            fix = "Give years from the start." if name == TIME else "Write 0.6, 60% or 0."
            raise InputError(f"{layout.place(name, mix)}: {shown} is not a number. {fix}")
    return read_numbers(cells, lambda mix: layout.place(name, mix), settle_mark, "")


def _weights(
    layout: WeightLayout, names: list[str], remarks: Remarks
) -> tuple[np.ndarray, np.ndarray]:
    """The figures as decimals, (mixes, names), and each mix's rounding."""
    numbers = [_numbers(layout, name) for name in names]
    values = np.column_stack([entry.values for entry in numbers])
    percent = np.column_stack([entry.percent_signs for entry in numbers])
    # A workbook's cells may be shown as percent, and hold decimals.
    if layout.in_percent and (np.abs(values[~percent]) > 1.5).any():
        remarks.note(f"The weights in {layout.sheet.source} are percent, as its heading says.")
        values, percent = np.where(percent, values, values / 100), np.ones_like(percent)
    bare = np.where(percent, 0.0, np.abs(values))
    suspect = (bare >= LARGEST_BARE_WEIGHT) | ((bare > 1) & percent.any())
    suspect |= (bare > 1) & (values.sum(axis=1, keepdims=True) >= 2 * LARGEST_BARE_WEIGHT)
    for mix, index in np.argwhere(suspect)[:1]:
        value = values[mix, index]
        raise InputError(
            f"{layout.place(names[index], mix)}: the weight of {names[index].strip()} is "
            f"{value:g}, which looks like a percentage. Write {value / 100:g} or {value:g}%; for "
            f"{value:g} times wealth, write {100 * value:g}% as text."
        )
    typed = np.column_stack([list(map(typed_decimals, layout.cells(name))) for name in names])
    # Spreadsheets drop trailing zeros, so the longest figure shows the precision of all.
    return values, 0.5 / 10.0 ** (typed + 2 * percent).max(axis=1).clip(min=_FEWEST_DECIMALS)


def _check_sums(
    layout: WeightLayout, given: dict[str, np.ndarray], invested: np.ndarray, tolerance: np.ndarray
) -> None:
    """Cash and a total add nothing to the weights, but they must agree with them."""
    implied = {CASH: 1 - invested, TOTAL: invested + given.get(CASH, 0.0)}
    for name, rule in ((CASH, "the weights leave over"), (TOTAL, "the weights add up to")):
        wrong = np.abs(given.get(name, implied[name]) - implied[name]) > tolerance + 1e-12
        for mix in np.flatnonzero(wrong)[:1]:
            raise InputError(
                f"{layout.place(name, mix)}: this is {given[name][mix]:.6g}, but {rule} "
                f"{implied[name][mix]:.6g}. Correct the weights, or remove it."
            )
