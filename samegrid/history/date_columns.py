"""Which columns of a sheet hold dates, and which series each of them dates."""

import re

import numpy as np

from samegrid.files.dates import date_parts
from samegrid.files.numerals import is_number
from samegrid.files.sheets import Cells, Sheet, as_text
from samegrid.history.split_dates import join_date_columns, unstack_months

DATE_HEADER = re.compile(
    r"((.*[ _])?(date|dates|datum|fecha)([ _(].*)?|datetime|timestamp|time|data|day|week|month"
    r"|monat|mois|quarter|year|jahr|(time[ _])?period|caldt|datadate|yyyy(q|mm|mmdd)?|<date>"
    r"|dato|tarih|日付|日期|날짜|дата)(\.\d+)?",
    re.IGNORECASE,
)
# Dates that describe a row, and date no series of their own.
_EVENT = re.compile(
    r"settl|\bex|pay|record|report|publi|updat|matur|announc|releas|next|prev", re.I
)
_END = re.compile(r"\b(end|ending|to|bis|fin)\b|_end|end_", re.IGNORECASE)
_SEARCHED_ROWS, _SEARCHED_COLUMNS = 300, 200


def dated_strips(sheet: Sheet) -> list[tuple[Sheet, int]]:
    """The sheet cut into strips of columns, each with the position of its dates."""
    sheet = join_date_columns(unstack_months(sheet))
    main = _main_date_column(sheet)
    if main is None:
        return []
    columns = sheet.cells.T
    dated = _date_columns(columns, main)
    if len(dated) == 1:
        return [(sheet, main)]
    series = [i for i, cells in enumerate(columns) if i not in dated and _holds_figures(cells)]
    # Of dates with no series between them, such as a period's start and end, one is enough.
    runs: dict[int, list[int]] = {}
    for column in dated:
        runs.setdefault(int(np.searchsorted(series, column)), []).append(column)
    dated = [min(run, key=lambda i: (not _is_end(columns[i]), i != main)) for run in runs.values()]
    if len(series) in runs and 0 in runs:
        dated.pop()  # Dates on both sides of the last series.
    if len(dated) == 1:
        return [(sheet, dated[0])]
    follow_their_series = len(series) in runs and 0 not in runs
    cuts = [column + 1 for column in dated[:-1]] if follow_their_series else dated[1:]
    return [
        (sheet.strip(start, stop), column - start)
        for start, stop, column in zip([0, *cuts], [*cuts, len(columns)], dated, strict=True)
    ]


def _texts(cells: Cells) -> list[str]:
    return [as_text(cell) for cell in cells[cells != ""][:_SEARCHED_ROWS]]


def _dates(texts: list[str]) -> list[str]:
    """The cells that are shaped like dates, if they far outnumber the other figures."""
    dates = [text for text in texts if date_parts(text)]
    figures = sum(is_number(text) and not date_parts(text) for text in texts)
    return dates if len(dates) > max(1, 4 * figures) else []


def _main_date_column(sheet: Sheet) -> int | None:
    ranked = []
    leftmost = True
    for column, cells in enumerate(sheet.cells[:_SEARCHED_ROWS, :_SEARCHED_COLUMNS].T):
        texts = _texts(cells)
        if dates := _dates(texts):
            labelled = any(map(DATE_HEADER.fullmatch, texts))
            spelled = not is_number(dates[len(dates) // 2])
            # A price of 2015 or 45000 has the shape of a date, so digits alone are not enough.
            if labelled or spelled or leftmost:
                ranked.append((len(set(dates)) < len(dates) / 2, not labelled, not spelled, column))
        leftmost = leftmost and len(texts) < 3
    return min(ranked)[-1] if ranked else None


def _date_columns(columns: Cells, main: int) -> list[int]:
    """``main``, and the other columns in which no date comes twice."""
    known = _dates(_texts(columns[main]))
    if len(set(known)) < 0.9 * len(known):
        return [main]
    every_known = {date_parts(as_text(cell)) for cell in columns[main]}
    found = []
    for column, cells in enumerate(columns):
        filled = cells[cells != ""]
        if column == main or not len(filled) or not date_parts(as_text(filled[len(filled) // 2])):
            continue
        texts = _texts(cells)
        dates, heading = _dates(texts), " ".join(texts[:1] + list(filter(_is_label, texts)))
        if len(set(dates)) < max(3, 0.9 * len(dates)) or _EVENT.search(heading):
            continue
        shared = sum(date_parts(date) in every_known for date in dates) > len(dates) / 2
        if shared or any(map(_is_label, texts)) or not is_number(dates[len(dates) // 2]):
            found.append(column)
    return sorted([main, *found])


def _is_label(text: str) -> bool:
    return DATE_HEADER.fullmatch(text) is not None


def _is_end(cells: Cells) -> bool:
    return any(_END.search(text) for text in _texts(cells)[:3])


def _holds_figures(cells: Cells) -> bool:
    return sum(map(is_number, cells[cells != ""][-20:])) > 2
