"""Where the dated tables lie in a sheet, among its titles, headers and footers."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from samegrid.files.dates import date_parts
from samegrid.files.numerals import is_missing, is_number
from samegrid.files.sheets import SPACES, Sheet, as_text

DATE_HEADER = re.compile(
    r"(.*[ _])?(date|dates|datum|fecha)([ _(].*)?|datetime|timestamp|time|data|day|week|month"
    r"|monat|mois|quarter|year|jahr|period|caldt|datadate|yyyy(q|mm|mmdd)?|<date>|日付|日期|дата",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[(\[]?(in )?(%|percent|[$€£]|usd|eur|gbp|chf|index|units?)[)\]]?", re.I)
_SEARCHED_ROWS, _SEARCHED_COLUMNS = 300, 200


@dataclass(eq=False)
class Block:
    """One table: the rows that may be its header, its dated rows, and the rows between them."""

    sheet: Sheet
    date_column: int
    headers: list[int]
    title: str
    rows: list[int] = field(default_factory=list)
    undated: list[int] = field(default_factory=list)

    def texts(self, row: int) -> list[str]:
        return [as_text(cell) for cell in self.sheet.cells[row]]


def find_blocks(sheet: Sheet) -> list[Block]:
    """The sheet's tables, top to bottom. Dates may run down a column or along a row."""
    sheet = _join_date_columns(sheet)
    column = _date_column(sheet)
    if column is None:
        source = f"{sheet.source} (transposed)"
        sheet = replace(sheet, source=source, cells=sheet.cells.T, widths=[])
        column = _date_column(sheet)
    if column is None:
        return []
    blocks = _split(sheet, column)
    return [block for block in blocks if len(block.rows) > 2] or blocks


def _join_date_columns(sheet: Sheet) -> Sheet:
    """Turn separate year, month and day columns into one."""
    for index, row in enumerate(sheet.cells[:30]):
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


def _date_column(sheet: Sheet) -> int | None:
    ranked = []
    leftmost = True
    for column, cells in enumerate(sheet.cells[:_SEARCHED_ROWS, :_SEARCHED_COLUMNS].T):
        texts = [as_text(cell) for cell in cells if cell != ""]
        dates = [text for text in texts if date_parts(text)]
        figures = sum(is_number(text) and not date_parts(text) for text in texts)
        if len(dates) > max(1, 4 * figures):
            labels = [text.lower() for text in texts if DATE_HEADER.fullmatch(text)]
            spelled = not is_number(dates[len(dates) // 2])
            # A price of 2015 or 45000 has the shape of a date, so digits alone are not enough.
            if labels or spelled or leftmost:
                ranked.append((len(set(dates)) < len(dates) / 2, not labels, not spelled, column))
        leftmost = leftmost and len(texts) < 3
    return min(ranked)[-1] if ranked else None


def _split(sheet: Sheet, column: int) -> list[Block]:
    filled = sheet.cells != ""
    beside = filled.sum(axis=1) - filled[:, column]
    blocks: list[Block] = []
    gap: list[int] = []
    for row in np.flatnonzero(filled.any(axis=1)).tolist():
        if not date_parts(as_text(sheet.cells[row, column])):
            gap.append(row)
            continue
        if not beside[row]:
            continue
        if gap or not blocks:
            block = _opened(sheet, column, gap, row)
            if not blocks or (block.headers and not _continues(blocks[-1], block)):
                blocks.append(block)
            else:
                blocks[-1].undated += block.undated if block.headers else gap
            gap = []
        blocks[-1].rows.append(row)
    if blocks:
        blocks[-1].undated += gap
    return blocks


def _opened(sheet: Sheet, column: int, gap: list[int], first_row: int) -> Block:
    headers = [row for row in gap[-30:] if _may_be_header(sheet, column, row, first_row)]
    if sheet.separator == SPACES:
        headers = headers[-1:]  # Prose also splits into many cells at its spaces.
    if not headers:
        return Block(sheet, column, [], "", undated=gap)
    above = [row for row in gap if row < headers[-1]]
    title = ""
    if above and above[-1] == headers[-1] - 1 and above[-1] not in headers:
        title = " ".join(filter(None, map(as_text, sheet.cells[above[-1]])))
    return Block(sheet, column, headers, title, undated=[row for row in gap if row > headers[-1]])


def _may_be_header(sheet: Sheet, column: int, row: int, first_row: int) -> bool:
    cells = [as_text(cell) for cell in sheet.cells[row]]
    label = cells[column] if sheet.separator == SPACES else cells.pop(column)
    names = [cell for cell in cells if cell]
    if not names or DATE_HEADER.fullmatch(label.lstrip("# ")):
        return bool(names)
    if all(_UNIT.fullmatch(name) or is_missing(name) for name in names):
        return False
    figures = [name for name in names if is_number(name)]
    # Tickers may be all digits, but they carry no sign or decimals.
    if figures and (re.search(r"\d", label) or not all(name.isdigit() for name in figures)):
        return False
    merged = label.lower() in ("", "price", "ticker")
    return merged or 2 * len(names) >= (sheet.cells[first_row] != "").sum() - 1


def _continues(earlier: Block, later: Block) -> bool:
    """Whether a header only repeats, as at a page break, or is a remark among the rows."""
    header = later.texts(later.headers[-1])
    if not earlier.headers:
        return False
    if header != earlier.texts(earlier.headers[-1]):
        label = header[later.date_column]
        adjoins = later.headers[-1] == earlier.rows[-1] + 1
        return adjoins and not DATE_HEADER.fullmatch(label)
    following = later.sheet.cells[later.headers[-1] + 1, later.date_column]
    restarts = following == earlier.sheet.cells[earlier.rows[0], earlier.date_column]
    return later.title in ("", earlier.title) and not restarts
