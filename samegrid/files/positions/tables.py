"""The tables in a sheet of positions, among its titles and footers."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samegrid.files.numerals import CURRENCY, is_missing, is_number
from samegrid.files.positions.headings import Role, role_of
from samegrid.files.positions.securities import Securities, is_cash
from samegrid.files.sheets import Sheet, as_text

_UNIT = re.compile(r"[(\[]?(|-|%|[$€£]|[A-Z]{3})[)\]]?")
_TRANSACTIONS = re.compile(r"transaction|trans code|activity date|settle(ment)? date", re.I)
_SIZES = (Role.WEIGHT, Role.VALUE)
_NOT_NAMES = (Role.ACCOUNT, Role.CURRENCY, Role.DATE)


@dataclass(frozen=True, eq=False)
class PositionTable:
    """The lines under one header. ``headings`` has one for each column of the sheet."""

    sheet: Sheet
    headings: list[str]
    rows: list[int]
    securities: Securities

    def texts(self, column: int) -> list[str]:
        cells = self.sheet.cells[self.rows, column]
        return ["" if is_missing(cell) else as_text(cell) for cell in cells]

    def name(self, line: int) -> str:
        return next(filter(None, self.names[line]), "")[:60]

    def label(self, column: int) -> str:
        number = f"{self.sheet.across} {column + self.sheet.first_column}"
        return repr(self.headings[column]) if self.headings[column] else number

    @cached_property
    def roles(self) -> list[Role]:
        """By heading, unless signs in the cells tell weights from money."""
        roles = list(map(role_of, self.headings))
        for column in [c for c, role in enumerate(roles) if role in (*_SIZES, Role.UNKNOWN)]:
            figures = " ".join(filter(is_number, self.texts(column)))
            if "%" in figures or CURRENCY.search(figures + self.headings[column]):
                percent = "%" in figures + self.headings[column]
                roles[column] = Role.WEIGHT if percent else Role.VALUE
        return roles

    @cached_property
    def name_columns(self) -> list[int]:
        """The columns that say what a line is, identifiers first."""
        found: list[int] = []
        for column, role in enumerate(self.roles):
            texts = list(filter(None, self.texts(column)))
            words = [text for text in texts if not is_number(text) or self.securities.shares(text)]
            # Brokers mark each line of a cash account, whatever it holds, as of the type Cash.
            marks = {text.lower() for text in texts} <= {"cash", "margin", "short", "loan"}
            named = 2 * len(words) > len(texts) or (role == Role.CODE and words)
            if named and role not in _NOT_NAMES and not (found and (marks or role == Role.OTHER)):
                found.append(column)
        first = [0] * any(map(self.securities.shares, self.texts(0)))
        return sorted(found or first, key=lambda column: self.roles[column] != Role.CODE)

    @cached_property
    def figure_columns(self) -> list[int]:
        return [
            column
            for column, role in enumerate(self.roles)
            if column not in self.name_columns
            and role not in (*_NOT_NAMES, Role.CODE)
            and any(map(is_number, self.texts(column)))
        ]

    @cached_property
    def names(self) -> list[list[str]]:
        """Each line's cells in the ``name_columns``."""
        columns = [self.texts(column) for column in self.name_columns]
        return [[column[line] for column in columns] for line in range(len(self.rows))]

    @cached_property
    def rank(self) -> tuple[bool, bool, int]:
        """Higher for a likelier table of positions: it names assets, and is headed like one."""
        figures = self.sheet.cells[np.ix_(self.rows, self.figure_columns)]
        known = sum(
            is_cash(names) or any(map(self.securities.shares, names))
            for names, cells in zip(self.names, figures, strict=True)
            if any(map(is_number, cells))
        )
        return known > 0, any(self.roles[column] in _SIZES for column in self.figure_columns), known


def position_tables(sheet: Sheet, securities: Securities) -> list[PositionTable]:
    """A header is a line of words over the next line's figures. The first table may have none."""
    filled = sheet.cells != ""
    numbers = np.frompyfunc(is_number, 1, 1)(sheet.cells).astype(bool)
    with_figures = np.flatnonzero(numbers.any(axis=1))
    blocks: list[tuple[list[str], list[int]]] = [([""] * filled.shape[1], [])]
    for row in np.flatnonzero(filled.any(axis=1)).tolist():
        headings, rows = blocks[-1]
        if numbers[row].any() and role_of(as_text(sheet.cells[row, 0])) == Role.DATE:
            continue
        following = with_figures[with_figures.searchsorted(row) :][:1]
        if numbers[row].any() or not (filled[row] & numbers[following]).any():
            rows.append(row)
            continue
        texts = [as_text(cell) for cell in sheet.cells[row]]
        figures = numbers[following[0]]
        over = [text for text, figure in zip(texts, figures, strict=True) if figure]
        beside = [text for text, figure in zip(texts, figures, strict=True) if not figure]
        started = numbers[rows].any()
        # Among the lines, words in place of a figure are a slip unless they read as headings.
        slip = started and rows[-1] == row - 1 and set(map(role_of, over)) == {Role.UNKNOWN}
        title = filled[row].sum() == 1 and texts[0] and any(headings)
        if slip or title or any(map(securities.shares, beside)):
            rows.append(row)
        elif not rows and (all(map(_UNIT.fullmatch, over)) or "" in (texts[0], headings[0])):
            stacked = [f"{a} {b}".strip(" -") for a, b in zip(headings, texts, strict=True)]
            blocks[-1] = (stacked, rows)
        else:
            blocks.append((texts, []))
    blocks = [block for block in blocks if not any(map(_TRANSACTIONS.match, block[0]))]
    tables = [PositionTable(sheet, headings, rows, securities) for headings, rows in blocks]
    return [table for table in tables if table.name_columns and table.figure_columns]
