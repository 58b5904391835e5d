"""Which columns of a sheet hold dates, and which series each of them dates."""

import re

import numpy as np

from samegrid.files.dates import Parts, date_parts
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
    r"settl|expir|matur|record|report|publi(sh|cation)|updat|announc|releas|payment|dividend"
    r"|\b(ex|pay|next|prev|previous)[-_ ]?(date|day|div)",
    re.IGNORECASE,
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
    if not series:
        return [(sheet, main)]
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
    ranked, counts = [], {}
    leftmost = True
    for column, cells in enumerate(sheet.cells[:_SEARCHED_ROWS, :_SEARCHED_COLUMNS].T):
        texts = _texts(cells)
        if dates := _dates(texts):
            labelled, middle = any(map(_is_label, texts)), dates[len(dates) // 2]
            spelled, repetitive = not is_number(middle), len(set(dates)) < len(dates) / 2
            # A price of 2015 or 45000 has the shape of a date, so digits alone are not enough.
            if labelled or spelled or leftmost:
                may_be_code = not labelled and re.fullmatch(r"\d{5}", middle) is not None
                ranked.append((may_be_code, repetitive, not labelled, not spelled, column))
                counts[column] = len(dates)
        leftmost = leftmost and len(texts) < 3
    dense = [rank for rank in ranked if 2 * counts[rank[-1]] > max(counts.values())]
    return min(dense)[-1] if dense else None


def _date_columns(columns: Cells, main: int) -> list[int]:
    """``main``, and the other columns that date a series. A long table has only the one."""
    stamps = columns[main][columns[main] != ""]
    if len(set(stamps)) < 0.9 * len(stamps):
        return [main]
    known = {date_parts(as_text(cell)) for cell in stamps}
    return [i for i, cells in enumerate(columns) if i == main or _dates_a_series(cells, known)]


def _dates_a_series(cells: Cells, known: set[Parts | None]) -> bool:
    filled = cells[cells != ""]
    if not len(filled) or not date_parts(as_text(filled[len(filled) // 2])):
        return False
    texts = _texts(cells)
    dates = _dates(texts)
    if len(set(dates)) < max(3, 0.9 * len(dates)):
        return False
    heading = texts[: texts.index(dates[0])][-1:]
    if any(map(_EVENT.search, heading)):
        return False
    if not is_number(dates[len(dates) // 2]):
        return True
    # Bare digits must also run in order, and be headed as dates or agree with the main ones.
    parts = [found for date in dates if (found := date_parts(date))]
    in_order = sorted(parts) in (parts, parts[::-1])
    return in_order and (any(map(_is_label, heading)) or 2 * len(known & set(parts)) > len(parts))


def _is_label(text: str) -> bool:
    return DATE_HEADER.fullmatch(text) is not None


def _is_end(cells: Cells) -> bool:
    return any(_END.search(text) for text in _texts(cells)[:3])


def _holds_figures(cells: Cells) -> bool:
    return sum(map(is_number, cells[cells != ""][-20:])) > 2
