"""Where the dated tables lie in a sheet, among its titles, headers and footers.

A sheet is first cut into strips, one for each column of dates, and each strip into blocks, one
for each header.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from samegrid.files.dates import date_parts
from samegrid.files.numerals import is_missing, is_number
from samegrid.files.sheets import SPACES, Sheet, as_text
from samegrid.history.date_columns import DATE_HEADER, dated_strips

_UNIT = re.compile(r"[(\[]?(in )?(%|percent|[$€£]|usd|eur|gbp|chf|index|units?)[)\]]?", re.I)


@dataclass(eq=False)
class Block:
    """A column of dates and its series: the rows that may be their header, and the dated rows.

    ``above`` are the rows before the header, and ``undated`` the other rows after it. A block
    that stands beside others shares the titles of the ``leftmost``.
    """

    sheet: Sheet
    date_column: int
    headers: list[int]
    above: list[int] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    undated: list[int] = field(default_factory=list)
    leftmost: "Block | None" = None

    def texts(self, row: int) -> list[str]:
        return [as_text(cell) for cell in self.sheet.cells[row]]

    def line(self, row: int) -> str:
        return " ".join(filter(None, self.texts(row)))

    @property
    def title(self) -> str:
        """The line that stands directly above the header."""
        return (
            self.line(self.above[-1]) if self.above and self.above[-1] + 1 in self.headers else ""
        )

    @property
    def captions(self) -> list[str]:
        """Whatever is written around the figures: the sheet's name, titles and footnotes."""
        notes = [row for row in self.undated if not any(map(is_number, self.sheet.cells[row]))]
        lines = [self.sheet.name, *map(self.line, self.above[-50:] + notes[:50])]
        if first := self.leftmost:
            lines += [first.line(row) for row in first.above[-50:] if not self.line(row)]
        return [line for line in lines if line]


def find_tables(sheet: Sheet) -> list[list[Block]]:
    """The sheet's tables, top to bottom; each is the blocks that stand side by side."""
    tables: list[list[Block]] = []
    for strip, column in dated_strips(sheet) or dated_strips(sheet.transposed()):
        blocks = _split(strip, column)
        earlier = list(tables)
        for block in [block for block in blocks if len(block.rows) > 2] or blocks:
            if beside := [table for table in earlier if _overlap(table[0], block)]:
                block.leftmost = beside[0][0]
                beside[0].append(block)
            else:
                tables.append([block])
    return tables


def _overlap(one: Block, other: Block) -> bool:
    return one.rows[0] <= other.rows[-1] and other.rows[0] <= one.rows[-1]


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
        return Block(sheet, column, [], undated=gap)
    above = [row for row in gap if row < headers[-1] and row not in headers]
    return Block(sheet, column, headers, above, undated=[row for row in gap if row > headers[-1]])


def _may_be_header(sheet: Sheet, column: int, row: int, first_row: int) -> bool:
    cells = [as_text(cell) for cell in sheet.cells[row]]
    label = cells[column] if sheet.separator == SPACES else cells.pop(column)
    names = [cell for cell in cells if cell]
    if all(date_parts(name) and not is_number(name) for name in names):
        return False  # Nothing, or a line such as "Start date, 01/31/2018".
    if DATE_HEADER.fullmatch(label.lstrip("# ")):
        return True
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
