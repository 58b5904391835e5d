"""One dated table of a file. Columns are read on demand, so an unused one can do no harm."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from samegrid.errors import InputError, suggestion
from samegrid.files.dates import in_order, read_dates
from samegrid.files.frames import frame_sheet
from samegrid.files.numerals import MISSING_CODES, is_number, marks_shown, read_numbers
from samegrid.files.remarks import Remarks, counted, listing
from samegrid.files.sheets import as_text, read_sheets
from samegrid.history.headers import read_header
from samegrid.history.layout import Block, find_blocks
from samegrid.history.request import Spelling

_TICKER_HEADER = re.compile(r"ticker|symbol|name|asset|permno|isin", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Column:
    """Values by ascending date, NaN where missing; ``coded`` dates held a code such as -99.99."""

    name: str
    source: str
    values: pd.Series
    percent_signs: bool
    coded: pd.DatetimeIndex


class Table:
    def __init__(self, block: Block, stem: str, spelling: Spelling, remarks: Remarks) -> None:
        self._block, self._spelling, self._remarks = block, spelling, remarks
        self._cells = block.sheet.cells[block.rows]
        self.source = block.sheet.source
        self.header = read_header(block, stem, remarks)
        self._check_rows()
        dates = [as_text(cell) for cell in self._cells[:, block.date_column]]
        self._dates, order = read_dates(dates, self._place, spelling.date_order)
        if order:
            remarks.note(f"Dates in {self.source} are read in the order {order}.")
        # Each name's columns (several if it is repeated) and rows.
        self._homes: dict[str, tuple[list[int], np.ndarray]] = {}
        everything = np.arange(len(dates))
        for index, name in enumerate(self.header.names):
            if name:
                self._homes.setdefault(name, ([], everything))[0].append(index)
        closes = {name: (index, everything) for name, index in self.header.closes.items()}
        if stacked := self._stacked_tickers():
            closes = stacked
        elif not in_order(self._dates):
            remarks.warn(f"the rows of {self.source} are not in date order; they were sorted.")
        self.assets = list(closes or self._homes)
        self.quotes = {name: self.header.names[index] for name, (index, _) in closes.items()}
        for name, (index, rows) in closes.items():
            self._homes[name] = [index], rows

    @property
    def names(self) -> list[str]:
        return list(self._homes)

    def find(self, name: str) -> str | None:
        """The column of this name, or the only one that differs from it in case alone."""
        name = as_text(name)
        alike = [known for known in self._homes if known.lower() == name.lower()]
        return name if name in self._homes else alike[0] if len(alike) == 1 else None

    def holds_figures(self, name: str) -> bool:
        """False for a column of text, of nothing, or of row numbers."""
        columns, rows = self._homes[name]
        cells = self._cells[rows, columns[0]]
        first = [as_text(cell) for cell in cells[:20]]
        counts = any(first == [str(i + start) for i in range(len(first))] for start in (0, 1))
        return not counts and any(is_number(cell) for cell in cells[::-1])

    def column(self, name: str) -> Column:
        columns, rows = self._homes[name]
        if len(columns) > 1:
            raise InputError(
                f"{self.source} has {len(columns)} columns named {name!r}. Rename one."
            )
        cells = self._cells[rows, columns[0]]
        numbers = read_numbers(
            cells,
            lambda row: f"{self._place(rows[row])}, column {name}",
            lambda: self._settle_mark(cells),
            "Give --decimal point or --decimal comma.",
        )
        if numbers.mark == ",":
            self._remarks.note(f"Numbers in {self.source} are read with a decimal comma.")
        signs = numbers.percent_signs
        as_typed = np.round(np.where(signs, 100 * numbers.values, numbers.values), 6)
        coded = np.isin(as_typed, MISSING_CODES)
        if coded.any():
            codes = listing([f"{code:g}" for code in np.unique(as_typed[coded])])
            self._remarks.note(f"In {self.source}, {codes} is read as a missing value.")
        bare = ~signs & ~coded & (np.abs(numbers.values) > 0)
        if signs.any() and bare.any():
            row = int(bare.argmax())
            raise InputError(
                f"{self._place(rows[row])}, column {name}: {cells[row]!r} has no % sign, though "
                "other cells do. Write them all alike."
            )
        values = pd.Series(np.where(coded, np.nan, numbers.values), self._dates[rows], name=name)
        single = self._without_repeats(values, rows)
        return Column(name, self.source, single, bool(signs.any()), self._dates[rows][coded])

    def _place(self, row: int) -> str:
        return self._block.sheet.place(self._block.rows[row])

    @cached_property
    def _marks(self) -> set[str]:
        figures = np.delete(self._cells, self._block.date_column, axis=1)
        return marks_shown(figures[:: 1 + figures.size // 50_000].ravel())

    def _settle_mark(self, cells: np.ndarray) -> str | None:
        if self._spelling.decimal:
            return self._spelling.decimal
        if len(self._marks) == 1:
            return next(iter(self._marks))
        # Three decimals throughout are usual; 998 beside 1.002, or a semicolon file, is in doubt.
        doubtful = any(re.fullmatch(r"\d{3}|.*,.*", as_text(cell)) for cell in cells)
        return None if doubtful or self._block.sheet.separator == ";" else "."

    def _without_repeats(self, values: pd.Series, rows: np.ndarray) -> pd.Series:
        if values.index.is_unique:
            return values.sort_index()
        by_date = values.groupby(level=0)
        differs = (by_date.transform("nunique") > 1).to_numpy()
        if differs.any():
            date = values.index[differs][0]
            first, *_, last = rows[values.index == date]
            raise InputError(
                f"{self._place(last)} repeats the date {date:%Y-%m-%d} of row "
                f"{self._block.rows[first] + 1} with another value of {values.name}. "
                "Keep one row for each date."
            )
        repeats = values.index[values.index.duplicated()]
        shown = listing([f"{date:%Y-%m-%d}" for date in repeats])
        self._remarks.note(f"Left out of {self.source}: rows that repeat a date ({shown}).")
        return by_date.first()

    def _stacked_tickers(self) -> dict[str, tuple[int, np.ndarray]]:
        """Each ticker's column and rows, in a table with one row for each date and ticker."""
        names = self.header.names
        labels = [index for index, name in enumerate(names) if _TICKER_HEADER.fullmatch(name)]
        if not labels:
            return {}
        figures = list(self.header.closes.values()) or [
            index for index, name in enumerate(names) if name and index not in labels
        ]
        tickers = np.array([as_text(cell) for cell in self._cells[:, labels[0]]])
        if len(figures) != 1 or (self._dates.is_unique and len(set(tickers)) > 1):
            return {}
        return {
            str(ticker): (figures[0], np.flatnonzero(tickers == ticker))
            for ticker in dict.fromkeys(tickers)
            if ticker
        }

    def _check_rows(self) -> None:
        block, sheet = self._block, self._block.sheet
        figures = [row for row in block.undated if any(map(is_number, sheet.cells[row]))]
        for row in figures:
            label = as_text(sheet.cells[row, block.date_column])
            if block.rows[0] < row < block.rows[-1] and re.match(r"\d", label):
                raise InputError(
                    f"{sheet.place(row)}: {label[:40]!r} is not a date. Correct it; YYYY-MM-DD is "
                    "always understood."
                )
        if figures:
            inside = any(block.rows[0] < row < block.rows[-1] for row in figures)
            (self._remarks.warn if inside else self._remarks.note)(
                f"Left out of {self.source}: {counted(len(figures), 'row')} with no date "
                f"(row {listing([row + 1 for row in figures], 4)})."
            )
        if self.header.row is None:
            return
        for index, name in enumerate(self.header.names):
            cells = self._cells[:, index]
            if name or index == block.date_column or not any(map(is_number, cells[cells != ""])):
                continue
            if sheet.widths and index >= sheet.widths[self.header.row]:
                raise InputError(
                    f"{self._place(int((cells != '').argmax()))} has more cells than the header. "
                    "Name every column, and quote numbers that hold the separator."
                )
            (self._remarks.note if index < block.date_column else self._remarks.warn)(
                f"Left out of {self.source}: column {index + 1}, which has no name."
            )
        if sheet.widths:
            named = max((i for i, name in enumerate(self.header.names) if name), default=0)
            if short := [row + 1 for row in block.rows if sheet.widths[row] <= named]:
                self._remarks.warn(
                    f"{self.source} has fewer cells than names on line {listing(short, 4)}; the "
                    "last columns are taken to be the missing ones."
                )


def read_table(
    path: Path | pd.DataFrame,
    choice: str | None,
    flag: str,
    wanted: list[str],
    spelling: Spelling,
    remarks: Remarks,
) -> Table:
    """The table that ``choice`` names; failing that, the first with most ``wanted`` columns."""
    if isinstance(path, Path):
        sheets = read_sheets(path, spelling.encoding, remarks)
    else:
        sheets, path = [frame_sheet(path, "the DataFrame")], Path("the DataFrame")
    blocks = [block for sheet in sheets for block in find_blocks(sheet)]
    if not blocks:
        raise InputError(
            f"{path.name} has no column of dates with figures beside it. It needs a header row, "
            "dates such as 2020-01-31 or 202001, and one column for each series."
        )
    titles = [" ".join(filter(None, (block.sheet.name, block.title))) for block in blocks]
    menu = listing([f"{i} {title!r}" if title else i for i, title in enumerate(titles, 1)], 12)
    if choice is None:
        named = [{t for row in block.headers for t in block.texts(row)} for block in blocks]
        index = max(range(len(blocks)), key=lambda i: len(named[i].intersection(wanted)))
    else:
        matches = [i for i, block in enumerate(blocks) if block.sheet.name == choice]
        matches = matches or [i for i in range(len(blocks)) if str(i + 1) == choice]
        matches = matches or [i for i, text in enumerate(titles) if choice.lower() in text.lower()]
        if not matches:
            raise InputError(f"{flag} {choice}: {path.name} has no such table. It has {menu}.")
        index = matches[0]
    if len(blocks) > 1:
        remarks.note(
            f"{path.name} holds {len(blocks)} tables and number {index + 1} is used; {flag} "
            f"chooses among {menu}."
        )
    return Table(blocks[index], as_text(path.stem), spelling, remarks)


def look_up(name: str, tables: list[Table]) -> tuple[Table, str] | None:
    """The first table with this column, and its spelling there. An exact match comes first."""
    found = [(table, known) for table in tables if (known := table.find(name))]
    return min(found, key=lambda pair: pair[1] != name, default=None)


def unknown_column(flag: str, name: str, tables: list[Table]) -> InputError:
    sources = " or ".join(table.source for table in tables)
    known = [known for table in tables for known in table.names]
    return InputError(
        f"{flag}: there is no column {name!r} in {sources}. {suggestion(name, known)}"
    )
