"""The series of one or more files, by name."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from samegrid.errors import InputError, suggestion
from samegrid.files.frames import frame_sheet
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheet_files import read_sheets
from samegrid.files.sheets import Sheet, as_text, matching
from samegrid.history.blocks import block_series
from samegrid.history.layout import Block, find_tables
from samegrid.history.request import FitRequest
from samegrid.history.series import Column, Series


class NoDates(InputError):
    """The file holds no history, though it may hold something else."""


class Table:
    def __init__(self, parts: list[list[Series]]) -> None:
        """Each part is one block's series. A name that several parts use gains its owner's."""
        uses = Counter(name for part in parts for name in {series.name for series in part})
        shared = {name for name, count in uses.items() if count > 1}
        self.series = [series for part in parts for series in _qualified(part, shared)]
        self.source = listing(list(dict.fromkeys(s.table.source for s in self.series)), 4)
        self._by_name: dict[str, list[Series]] = {}
        for series in self.series:
            self._by_name.setdefault(series.name, []).append(series)

    @property
    def names(self) -> list[str]:
        return list(self._by_name)

    def find(self, name: str) -> str | None:
        """The series of this name; else the only one that another case or its header calls so."""
        name = as_text(name)
        if name in self._by_name:
            return name
        alike = [known for known in self._by_name if known.lower() == name.lower()]
        alike = alike or self.headed(name)
        return alike[0] if len(alike) == 1 else None

    def headed(self, name: str) -> list[str]:
        """The columns whose header ends in these words, or failing that has them in some row."""
        ending, anywhere = {}, {}
        for series in self.series[::-1]:
            stack = [word.lower() for word in series.label.stack]
            if len(series.rows) == len(series.table.cells):
                if any(" ".join(stack[i:]) == name.lower() for i in range(len(stack))):
                    ending[series.table, series.column] = series.name
                if name.lower() in stack:
                    anywhere[series.table, series.column] = series.name
        return list((ending or anywhere).values())[::-1]

    def with_field(self, name: str) -> list[Series]:
        """Every owner's series of a field that most of them have, such as each ticker's Close."""
        field = as_text(name).lower()
        found = {(s.table, s.label.owner): s for s in self.series if s.label.field.lower() == field}
        tables = {table for table, _ in found}
        owners = {(s.table, s.label.owner) for s in self.series if s.table in tables}
        return list(found.values()) if 2 * len(found) >= len(owners) else []

    def __getitem__(self, name: str) -> Series:
        first, *others = self._by_name[name]
        if others:
            raise InputError(
                f"{self.source} has {len(others) + 1} columns named {name!r}. Rename one."
            )
        return first

    def column(self, name: str) -> Column:
        return self[name].read()


def _qualified(part: list[Series], shared: set[str]) -> list[Series]:
    lone = shared and sum(series.is_offered and series.holds_figures() for series in part) == 1

    def renamed(series: Series) -> Series:
        stem = series.table.stem
        return replace(
            series,
            name=stem
            if lone and series.is_offered and series.holds_figures()
            else f"{stem} {series.name}",
        )

    return [renamed(series) if series.name in shared else series for series in part]


def read_table(
    sources: Sequence[Path | pd.DataFrame], request: FitRequest, side: bool, remarks: Remarks
) -> Table:
    """One table of each source: the files that hold the assets, or the ``side`` file."""
    choice, flag = (request.side_table, "--side-table") if side else (request.table, "--table")
    wanted = {*request.predictors, str(request.rate)} if side else request.wanted
    parts = []
    for number, source in enumerate(sources, 1):
        frame = f"{'side ' * side}DataFrame"
        frame = f"{frame} {number}" if sources[1:] else f"the {frame}"
        sheets, name = open_source(source, frame, request, remarks)
        stem = as_text(source.stem) if isinstance(source, Path) else f"asset {number}"
        tables = [table for sheet in sheets for table in find_tables(sheet)]
        if not tables:
            raise NoDates(
                f"{name} has no column of dates with figures beside it. It needs a header row, "
                "dates such as 2020-01-31 or 202001, and one column for each series."
            )
        chosen = _chosen(tables, choice, flag, {word.lower() for word in wanted}, name, remarks)
        for table in chosen:
            if len(table) > 1:
                remarks.note(
                    f"{table[0].sheet.source} has {len(table)} columns of dates, and each series "
                    "is paired with its own."
                )
            own = _title(table) if len(chosen) > 1 and _title(table) else stem
            for place, block in enumerate(table, 1):
                caption = block.line(block.above[-1]) if block.above else f"{own} {place}"
                parts.append(block_series(block, caption if table[1:] else own, request, remarks))
    return Table(parts)


def open_source(
    source: Path | pd.DataFrame, frame_name: str, request: FitRequest, remarks: Remarks
) -> tuple[list[Sheet], str]:
    """The sheets of a file or a DataFrame, and its name."""
    if isinstance(source, Path):
        return read_sheets(source, request.spelling.encoding, remarks), source.name
    return [frame_sheet(source, frame_name)], frame_name


def _title(table: list[Block]) -> str:
    return " ".join(filter(None, (table[0].sheet.name, table[0].title)))


def _chosen(
    tables: list[list[Block]],
    choice: str | None,
    flag: str,
    wanted: set[str],
    name: str,
    remarks: Remarks,
) -> list[list[Block]]:
    """The tables that ``choice`` names; failing that, the first with most ``wanted`` columns."""
    titles = [_title(table) for table in tables]
    menu = listing([f"{i} {title!r}" if title else i for i, title in enumerate(titles, 1)], 12)
    if choice is None:
        named = [
            {text.lower() for block in table for row in block.headers for text in block.texts(row)}
            for table in tables
        ]
        index = max(range(len(tables)), key=lambda i: len(named[i] & wanted))
    else:
        if choice == "all" and "all" not in (table[0].sheet.name for table in tables):
            return tables
        matches = matching(choice, [table[0].sheet.name for table in tables], titles)
        if not matches:
            raise InputError(f"{flag} {choice}: {name} has no such table. It has {menu}.")
        index = matches[0]
    if len(tables) > 1:
        remarks.note(
            f"{name} holds {len(tables)} tables and number {index + 1} is used; {flag} takes "
            f"all, or chooses among {menu}."
        )
    return [tables[index]]


def look_up(name: str, tables: list[Table]) -> tuple[Table, str] | None:
    """The first table with this column, and its spelling there. An exact match comes first."""
    found = [(table, known) for table in tables if (known := table.find(name))]
    return min(found, key=lambda pair: pair[1] != name, default=None)


def unknown_column(flag: str, name: str, tables: list[Table]) -> InputError:
    sources = " or ".join(table.source for table in tables)
    if several := [repr(known) for table in tables for known in table.headed(name)]:
        return InputError(f"{flag}: in {sources}, {name!r} could be {listing(several)}. Name one.")
    for table in tables:
        if len(owners := [series.label.owner for series in table.with_field(name)]) > 1:
            return InputError(
                f"{flag}: in {table.source}, each of {listing(owners, 4)} has its own {name}. "
                f"Keep one of them with --members, or name its column as '{owners[0]} {name}'."
            )
    known = [known for table in tables for known in table.names[:5000]]
    return InputError(
        f"{flag}: there is no column {name!r} in {sources}. {suggestion(name, known)}"
    )
