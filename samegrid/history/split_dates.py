"""Sheets that keep the year apart from the month, rewritten with one column of dates."""

import re
from dataclasses import replace

import numpy as np

from samegrid.files.dates import date_parts
from samegrid.files.sheets import Sheet, as_text

_SEARCHED_ROWS, _SEARCHED_COLUMNS = 30, 200


def join_date_columns(sheet: Sheet) -> Sheet:
    """Turn separate year, month and day columns into one."""
    for index, row in enumerate(sheet.cells[:_SEARCHED_ROWS, :_SEARCHED_COLUMNS]):
        names = [as_text(cell).lower() for cell in row]
        if "year" in names and "month" in names:
            columns = [names.index(name) for name in ("year", "month", "day") if name in names]
            cells = sheet.cells.copy()
            joined = ["-".join(filter(None, map(as_text, parts))) for parts in cells[:, columns]]
            cells[index:, columns] = ""
            if "date" not in names:
                cells[index:, columns[0]] = np.array(["date", *joined[index + 1 :]], dtype=object)
            return replace(sheet, cells=cells)
    return sheet


def unstack_months(sheet: Sheet) -> Sheet:
    """Turn a fact sheet's grid, with a row a year and a column a month, into one series."""
    for index, row in enumerate(sheet.cells[:_SEARCHED_ROWS, :20]):
        words = [as_text(cell) for cell in row]
        months = [date_parts(f"{word} 2000") if word[:1].isalpha() else None for word in words]
        first = next((column for column, month in enumerate(months) if month), 0)
        if not first or months[first : first + 12] != [("month", (2000, m)) for m in range(1, 13)]:
            continue
        rows = [[cell, ""] for cell in sheet.cells[:index, 0]] + [
            ["date", sheet.name or sheet.source.rsplit(".", 1)[0]]
        ]
        for cells in sheet.cells[index + 1 :]:
            years = [
                text for cell in cells[:first] if re.fullmatch(r"\d{4}", text := as_text(cell))
            ]
            rows += [[f"{year}-{m + 1}", cells[first + m]] for year in years[:1] for m in range(12)]
        source = f"{sheet.source} (listed by month)"
        return replace(sheet, source=source, cells=np.array(rows, dtype=object), widths=[])
    return sheet
