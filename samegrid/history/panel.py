"""Long tables, which have one row for each date and asset."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from samegrid.files.remarks import counted, listing
from samegrid.files.sheets import as_text
from samegrid.history.headers import TICKER_HEADER, Label
from samegrid.history.quotes import Quote, quote_of
from samegrid.history.request import FitRequest
from samegrid.history.series import DatedRows, Series

_CODE_HEADER = re.compile(r"permno|permco|gvkey|isin|n?cusip|sedol|figi|(.*[ _])?(id|code)", re.I)
_NO_KEY = re.compile(r"-?\d*[.,]\d*[1-9]\d*|\d\d?:\d\d.*")  # A figure, or a time of day.
_RETURN_HEADER = re.compile(r"(mth|dly)?ret|((total|monthly|daily)[ _]?)?returns?|trt1m", re.I)


def panel_series(
    table: DatedRows, columns: list[Series], request: FitRequest
) -> list[Series] | None:
    """Each member's series, and those common to all; ``None`` if the table is not long."""
    wanted = request.wanted
    key = _named(columns, request.id) if request.id else _identifier(table, columns, wanted)
    if key is None:
        return None
    members = _members(key)
    if blank := len(members.pop("", [])):
        table.remarks.warn(
            f"{counted(blank, 'row')} of {table.source} with no {key.name} left out."
        )
    table.remarks.note(
        f"{table.source} has a row for each date and {key.name} ({listing(list(members), 4)}); "
        "--id chooses another identifier, and --members some of them."
    )
    figures = [c for c in columns if c is not key and not _is_key_name(c) and c.holds_figures()]
    common = {c.column: once for c in figures if (once := _common(c)) and len(members) > 1}
    fields = [column for column in figures if column.column not in common]
    usual = _usual_field(fields)
    series = list(common.values())
    asked = [name for name in members if request.members and name.lower() in wanted] or list(
        members
    )
    if len(asked) == 1:  # One member's columns go by their own names.
        own = [replace(f, label=replace(f.label, owner=asked[0])) for f in fields]
        series += [replace(field, rows=members[asked[0]]) for field in own]
    for field in fields:
        for member, rows in members.items():
            label = replace(field.label, owner=member, field=field.name)
            series.append(Series(f"{member} {field.name}", label, table, field.column, rows))
            if field is usual:
                series.append(Series(member, label, table, field.column, rows, is_offered=True))
    return series


def _named(columns: list[Series], name: str) -> Series | None:
    return next((column for column in columns if column.name.lower() == name.lower()), None)


def _is_key_name(column: Series) -> bool:
    return bool(TICKER_HEADER.fullmatch(column.name) or _CODE_HEADER.fullmatch(column.name))


def _members(key: Series) -> dict[str, np.ndarray]:
    codes, cells = pd.factorize(key.table.cells[:, key.column])
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    members: dict[str, np.ndarray] = {}
    for name, rows in zip(map(as_text, cells), groups, strict=True):
        members[name] = np.union1d(members[name], rows) if name in members else rows
    return members


def _identifier(table: DatedRows, columns: list[Series], wanted: set[str]) -> Series | None:
    """The column that tells a date's rows apart, in the fewest values.

    A ticker that changes or lapses has more values than a permanent number, and loses to it.
    """
    dates, ranked = table.dates, []
    stacked = dates.nunique() <= 0.8 * len(dates)
    for column in columns:
        cells = table.cells[:, column.column]
        if not (_is_key_name(column) or (stacked and not column.holds_figures())):
            continue
        values = {as_text(cell) for cell in set(cells)}
        if any(map(_NO_KEY.fullmatch, values)) or (cells == "").mean() > 0.3:
            continue
        if not stacked:  # One asset, named on every row; or several that share few dates.
            lone = len(values) == 1 and "" not in values and not column.holds_figures()
            if not lone and (dates.is_unique or len(values) > len(dates) / 3):
                continue
        repeats = pd.MultiIndex.from_arrays([dates, pd.factorize(cells)[0]]).duplicated().mean()
        if repeats < 0.2 and len(values) <= len(dates) / 2:
            readable = TICKER_HEADER.fullmatch(column.name) is not None
            by_name = not readable, "name" in column.name.lower(), not _is_key_name(column)
            ranked.append(
                (
                    (
                        wanted.isdisjoint(map(str.lower, values)),
                        repeats,
                        "" in values,
                        len(values),
                        *by_name,
                    ),
                    column,
                )
            )
    return min(ranked, key=lambda entry: entry[0])[1] if ranked else None


def _common(column: Series) -> Series | None:
    """A column that every member repeats, such as the market's return or the rate, taken once."""
    table = column.table
    cells = table.cells[:, column.column]
    rows = np.flatnonzero(cells != "")
    _, first, back = np.unique(table.dates[rows], return_index=True, return_inverse=True)
    if len(first) == len(rows) or (cells[rows] != cells[rows[first][back]]).any():
        return None
    return replace(column, rows=rows[first], label=Label(column.name, heading=column.label.heading))


def _usual_field(fields: list[Series]) -> Series | None:
    """The column that is fitted unless ``--columns`` names another."""

    def rank(field: Series) -> float:
        # A return counts the dividends and splits that a bare price leaves out.
        if _RETURN_HEADER.fullmatch(field.name):
            return Quote.CLOSE + 0.5
        return Quote.NO_PRICE if (quote := quote_of(field.name)) is None else quote

    best = min(fields, key=rank, default=None)
    return best if best and (len(fields) == 1 or rank(best) < Quote.RANGE) else None
