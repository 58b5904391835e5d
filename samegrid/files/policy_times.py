"""When each row of a policy's table applies: by years from the start, years left, age or date."""

import re

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.files.dates import date_parts, read_dates
from samegrid.files.entries import MAX_YEARS
from samegrid.files.sheets import as_text
from samegrid.files.weight_layout import AGE, COUNTDOWN, TIME, WeightLayout


def counted_down(layout: WeightLayout, figures: np.ndarray) -> tuple[np.ndarray, float | None]:
    """The time column as years from the start; and the first years left, if it counts down."""
    if not _time_heading(layout, COUNTDOWN):
        return figures, None
    if -figures.min() > figures.max() or figures.max() > MAX_YEARS:
        raise InputError(
            f"{layout.sheet.source}: the years left run from {figures.max():g} to "
            f"{figures.min():g}. Write them as positive numbers that fall to 0 at the horizon."
        )
    _check_distinct(layout, [f"{figure:g}" for figure in figures], "time")
    return figures.max() - figures, float(figures.max())


def counts_to_retirement(layout: WeightLayout) -> bool:
    return re.search("retirement|target", _time_heading(layout, COUNTDOWN).lower()) is not None


def counted_from_first_age(
    layout: WeightLayout, figures: np.ndarray
) -> tuple[np.ndarray, float | None]:
    """The time column as years from its first row; and that row's age, if it holds ages."""
    if not _time_heading(layout, AGE):
        return figures, None
    for mix in np.flatnonzero((figures < 0) | (figures > MAX_YEARS))[:1]:
        raise InputError(f"{layout.sheet.place(layout.rows[mix])}: {figures[mix]:g} is not an age.")
    _check_distinct(layout, [f"{figure:g}" for figure in figures], "age")
    return figures - figures.min(), float(figures.min())


def _time_heading(layout: WeightLayout, pattern: re.Pattern[str]) -> str:
    """The time column's heading if it fits the pattern, and otherwise nothing."""
    cells = layout.sheet.cells[:, layout.columns[TIME]] if TIME in layout.columns else ()
    return next(filter(pattern.fullmatch, map(as_text, cells)), "")


def row_dates(layout: WeightLayout, date_order: str | None) -> pd.DatetimeIndex | None:
    """The column of calendar dates, if there is one and no time column."""
    sheet, rows = layout.sheet, layout.rows
    if TIME in layout.columns or sheet.turned:
        return None
    others = sorted({*range(sheet.cells.shape[1])} - {*layout.columns.values()})
    texts = [list(map(as_text, sheet.cells[rows, index])) for index in others]
    columns = [cells for cells in texts if 2 * sum(map(bool, map(date_parts, cells))) > len(rows)]
    if not columns:
        return None
    if len(columns) > 1:
        raise InputError(
            f"{sheet.source} has several columns of dates. Keep the one from which a row applies."
        )
    for row, cell in zip(rows, columns[0], strict=True):
        if not date_parts(cell):
            raise InputError(f"{sheet.place(row)}: {cell[:40]!r} is not a date. Write YYYY-MM-DD.")
    dates = read_dates(columns[0], lambda mix: sheet.place(rows[mix]), date_order)[0]
    _check_distinct(layout, list(dates.strftime("%Y-%m-%d")), "date")
    return dates


def time_order(layout: WeightLayout, times: np.ndarray) -> np.ndarray:
    order = np.argsort(times, kind="stable")
    if times.max() > MAX_YEARS or times.min() > 0:
        mix = order[0] if times.min() > 0 else order[-1]
        raise InputError(
            f"{layout.sheet.place(layout.rows[mix])}: time is {times[mix]:g}. Times are years from "
            f"the start: the first must be 0 and none above {MAX_YEARS:g}."
        )
    _check_distinct(layout, [f"{time + 0.0:.15g}" for time in times], "time")
    return order


def _check_distinct(layout: WeightLayout, labels: list[str], noun: str) -> None:
    for mix in np.flatnonzero(pd.Index(labels).duplicated())[:1]:
        raise InputError(
            f"{layout.sheet.place(layout.rows[mix])}: the {noun} {labels[mix]} appears twice. "
            "Keep one."
        )
