"""One series of a file. It is parsed on demand, so a bad cell in an unused one is no error."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.files.dates import date_parts, read_dates
from samegrid.files.numerals import MISSING_CODES, is_number, marks_shown, read_numbers
from samegrid.files.remarks import Remarks, counted, listing
from samegrid.files.sheets import Cells, as_text
from samegrid.files.time_zones import local_days
from samegrid.history.date_columns import DATE_HEADER
from samegrid.history.headers import Label
from samegrid.history.layout import Block
from samegrid.history.request import Spelling

# CRSP marks a missing return with a letter, or with one of these.
_CRSP_RETURN, _CRSP_CODES = re.compile(r"(dl|mth|dly)?retx?", re.I), (-44, -55, -66, -77, -88, -99)


@dataclass(frozen=True, eq=False)
class Column:
    """A series whose cells have been read as numbers.

    Values by ascending date, NaN where missing; ``coded`` dates held a code such as -99.99.
    ``heading`` is all that the header says of it, and ``captions`` the text around its table.
    """

    name: str
    source: str
    values: pd.Series
    percent_signs: bool
    coded: pd.DatetimeIndex
    heading: str
    captions: list[str]

    @cached_property
    def dates(self) -> pd.DatetimeIndex:
        """Those that have a value."""
        return pd.DatetimeIndex(self.values.dropna().index)


class DatedRows:
    """A block's cells, with a date for each row. ``stem`` names its file, sheet or strip."""

    def __init__(self, block: Block, stem: str, spelling: Spelling, remarks: Remarks) -> None:
        self.block, self.stem, self.spelling, self.remarks = block, stem, spelling, remarks
        self.source = block.sheet.source
        # A workbook's name describes no one of its several sheets.
        self.captions = block.captions + [stem] * (not self.source.endswith("]"))
        self.cells = block.sheet.cells[block.rows]
        stamps = [as_text(cell) for cell in self.cells[:, block.date_column]]
        written, order = read_dates(stamps, self.place, spelling.date_order)
        if order:
            remarks.note(f"Dates in {self.source} are read in the order {order}.")
        self.dates = local_days(stamps, written, spelling.time_zone)
        if len(moved := np.flatnonzero(self.dates != written)):
            count = counted(len(moved), "time stamp")
            example = f"{stamps[moved[0]]} is {self.dates[moved[0]]:%Y-%m-%d}"
            if spelling.time_zone:
                remarks.note(f"In {spelling.time_zone}, {count} fall on another day: {example}.")
            else:
                remarks.warn(
                    f"{count} in {self.source} are taken for midnight in a time zone further "
                    f"east, so that {example}. --time-zone overrides it."
                )

    def place(self, row: int) -> str:
        return self.block.sheet.place(self.block.rows[row])

    @cached_property
    def _marks(self) -> set[str]:
        figures = np.delete(self.cells, self.block.date_column, axis=1)
        return marks_shown(figures[:: 1 + figures.size // 50_000].ravel())

    def decimal_mark(self, cells: Cells) -> str | None:
        """For a column that fits either mark."""
        if self.spelling.decimal:
            return self.spelling.decimal
        if len(self._marks) == 1:
            return next(iter(self._marks))
        # Three decimals throughout are usual; 998 beside 1.002, or a semicolon file, is in doubt.
        doubtful = any(re.fullmatch(r"\d{3}|.*,.*", as_text(cell)) for cell in cells)
        return None if doubtful or self.block.sheet.separator == ";" else "."


@dataclass(frozen=True, eq=False)
class Series:
    """A named series whose cells are not read yet.

    The cells of ``rows`` in one column. ``is_offered`` if it is an asset by default.
    """

    name: str
    label: Label
    table: DatedRows
    column: int
    rows: np.ndarray
    is_offered: bool = False

    def holds_figures(self) -> bool:
        """False for a column of text, of nothing, of dates or of row numbers."""
        cells = self.table.cells[self.rows, self.column]
        first = [as_text(cell) for cell in cells[:20]]
        counts = any(first == [str(i + start) for i in range(len(first))] for start in (0, 1))
        dates = DATE_HEADER.fullmatch(self.label.field) and all(map(date_parts, first))
        return not counts and not dates and any(is_number(cell) for cell in cells[::-1])

    def read(self) -> Column:
        table, cells = self.table, self.table.cells[self.rows, self.column]
        codes: tuple[float, ...] = MISSING_CODES
        if _CRSP_RETURN.fullmatch(self.label.field):
            cells[[cell in ("A", "B", "C", "D", "E") for cell in cells]] = ""
            codes += _CRSP_CODES
        numbers = read_numbers(
            cells,
            self._place,
            lambda: table.decimal_mark(cells),
            "Give --decimal point or --decimal comma.",
        )
        if numbers.mark == ",":
            table.remarks.note(f"Numbers in {table.source} are read with a decimal comma.")
        signs = numbers.percent_signs
        as_typed = np.round(np.where(signs, 100 * numbers.values, numbers.values), 6)
        coded = np.isin(as_typed, codes)
        if coded.any():
            found = listing([f"{code:g}" for code in np.unique(as_typed[coded])])
            table.remarks.note(f"In {table.source}, {found} is read as a missing value.")
        bare = ~signs & ~coded & (np.abs(numbers.values) > 0)
        if signs.any() and bare.any():
            row = int(bare.argmax())
            raise InputError(
                f"{self._place(row)}: {cells[row]!r} has no % sign, though other cells do. Write "
                "them all alike."
            )
        dates = table.dates[self.rows]
        values = pd.Series(np.where(coded, np.nan, numbers.values), dates, name=self.name)
        return Column(
            name=self.name,
            source=table.source,
            values=self._one_a_date(values),
            percent_signs=bool(signs.any()),
            coded=dates[coded],
            heading=self.label.heading,
            captions=table.captions,
        )

    def _place(self, row: int) -> str:
        return (
            f"{self.table.place(self.rows[row])}, {self.table.block.sheet.across} {self.label.name}"
        )

    def _one_a_date(self, values: pd.Series) -> pd.Series:
        if values.index.is_unique:
            return values.sort_index()
        table, by_date = self.table, values.groupby(level=0)
        differs = (by_date.transform("nunique") > 1).to_numpy()
        if differs.any():
            date = values.index[differs][0]
            first, *_, last = self.rows[values.index == date]
            several = " If the rows belong to several assets, name their column with --id."
            raise InputError(
                f"{table.place(last)} repeats the date {date:%Y-%m-%d} of "
                f"{table.block.sheet.line(table.block.rows[first])} with another value of "
                f"{self.name}. Keep one row for each date.{several * bool(differs.mean() > 0.5)}"
            )
        counts = by_date.count()
        if (counts > 1).any():
            shown = listing([f"{date:%Y-%m-%d}" for date in counts.index[counts > 1]], 4)
            table.remarks.note(f"In {table.source}, a figure given twice counts once ({shown}).")
        else:
            table.remarks.note(f"In {table.source}, rows that share a date are merged.")
        return by_date.first()
