"""A text file or a workbook as grids of cells, with nothing interpreted yet."""

import io
import re
import unicodedata
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, listing
from samegrid.files.text import read_bytes, read_text
from samegrid.files.workbooks import XLS_START, XLSX_START, Rows, worksheets

MAX_FILE_MB = 64
MAX_CELLS = 10_000_000
MAX_COLUMNS = 5000

Cells = NDArray[np.object_]
SPACES = r"\s+"
_QUOTED = re.compile(r'(?<![^,;|\s])"[^"]*(?:""[^"]*)*"')
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff\x1a]")


@dataclass(frozen=True, eq=False)
class Sheet:
    """Each cell is trimmed text, or a float where a workbook stores a number.

    ``separator`` is ``None`` for a workbook. ``widths`` counts the cells typed on each line of a
    text file, and is empty where that is unknown. ``first_row`` and ``first_column``
    number its corner as the user would; ``turned`` if its rows are the file's columns.
    """

    source: str
    name: str
    cells: Cells
    separator: str | None = None
    widths: list[int] = field(default_factory=list)
    first_row: int = 1
    first_column: int = 1
    turned: bool = False

    @property
    def down(self) -> str:
        """What the user calls a row of ``cells``."""
        return "column" if self.turned else "row" if self.separator is None else "line"

    @property
    def across(self) -> str:
        """What the user calls a column of ``cells``."""
        return "row" if self.turned else "column"

    def line(self, row: int) -> str:
        return f"{self.down} {row + self.first_row}"

    def place(self, row: int) -> str:
        return f"{self.source}, {self.line(row)}"

    def transposed(self) -> "Sheet":
        return replace(
            self,
            cells=self.cells.T,
            widths=[],
            turned=not self.turned,
            first_row=self.first_column,
            first_column=self.first_row,
        )

    def strip(self, start: int, stop: int) -> "Sheet":
        """The columns from ``start`` up to ``stop``."""
        cells = self.cells[:, start:stop]
        return replace(self, cells=cells, widths=[], first_column=self.first_column + start)


def read_sheets(path: Path, encoding: str | None, remarks: Remarks) -> list[Sheet]:
    """The visible sheets of a workbook, or the one of a text or Parquet file, by its content."""
    content = read_bytes(path, MAX_FILE_MB)
    if content.startswith((XLSX_START, XLS_START)):
        return _workbook(path.name, content)
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        from samegrid.files.frames import parquet_sheet

        return [parquet_sheet(content, path.name)]
    text, guesses = read_text(path, MAX_FILE_MB, encoding)
    remarks.warnings += guesses
    return [_delimited(path.name, _INVISIBLE.sub("", text))]


def as_text(cell: Any) -> str:
    """A cell as a name: the number 7203 is ``7203``, and a wrapped header is one line."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return " ".join(unicodedata.normalize("NFC", cell).split())


def name_key(name: str) -> str:
    """A name without its case, accents, spaces, punctuation, list number and footnote marks."""
    name = re.sub(r"^\(?\d{1,3}[.)]\s+|[¹²³⁴⁵⁶⁷⁸⁹⁰]", "", name).replace("&", "and")
    plain = unicodedata.normalize("NFKD", name).casefold()
    return "".join(letter for letter in plain if letter.isalnum() or letter in "+<>") or name


def matching(choice: str, names: list[str], titles: list[str]) -> list[int]:
    """The sheets or tables of this name; else that of this number; else those whose title has it.

    A small number is never sought within a title, where it would match a year.
    """
    if found := [i for i, name in enumerate(names) if name.lower() == choice.lower()]:
        return found
    if choice.isdecimal() and len(choice) < 4:
        return [i for i in range(len(names)) if i + 1 == int(choice)]
    return [i for i, title in enumerate(titles) if choice.lower() in title.lower()]


def chosen_sheet(sheets: list[Sheet], choice: str, flag: str) -> Sheet:
    titles = [sheet.name or sheet.source for sheet in sheets]
    if len(found := matching(choice, titles, titles)) != 1:
        menu = listing([f"{i} {title!r}" for i, title in enumerate(titles, 1)], 12)
        raise InputError(f"{flag} {choice} names {len(found) or 'no'} sheets. Choose among {menu}.")
    return sheets[found[0]]


def check_size(source: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{source} has at least {rows:,} rows of {columns:,} columns; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Keep only what is needed."
        )


def _separator(lines: list[str]) -> str:
    sample = [re.sub(r"\s*([,;|])\s*", r"\1", line[:2000].strip()) for line in lines[:400]]
    sample = [line for line in sample if line and not line.startswith("# ")]
    counts = {mark: sum(mark in line for line in sample) for mark in "\t;|,"}
    # The comma comes last because it is also a decimal mark.
    for mark, count in counts.items():
        if count >= min(2, len(sample)) and count > max(*counts.values(), len(sample) / 5) / 2:
            return mark
    return SPACES if sum(" " in line for line in sample) >= 2 else "\t"


def _delimited(source: str, text: str) -> Sheet:
    if not text.strip():
        raise InputError(f"{source} is empty.")
    if "\0" in text or re.match(r"\s*(<[!?a-zA-Z]+[ >](?![,;\t<])|[{\[]\s*[\"{\[]|%PDF)", text):
        raise InputError(f"{source} is not a table. Save it as CSV, TSV, xlsx or Parquet.")
    check_size(source, text.count("\n"), 1)
    declared = re.match(r'"?sep=([,;|\t])"?[,;\t]*(?=\n)', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    lines = _QUOTED.sub("x", text).removesuffix("\n").split("\n")
    separator = declared[1] if declared else _separator(lines)
    spaced = separator == SPACES
    widths = [len(line.split()) if spaced else line.count(separator) + 1 for line in lines]
    check_size(source, len(lines), max(widths))
    try:
        frame = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            header=None,
            names=list(range(max(widths) + 1)),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError as error:
        raise InputError(
            f"{source} cannot be split into cells ({str(error).strip()}). "
            "Look for a quotation mark that is never closed."
        ) from None
    cells = np.frompyfunc(_trimmed, 1, 1)(frame.to_numpy())
    return Sheet(source, "", cells, separator, widths if len(widths) == len(cells) else [])


def _trimmed(cell: Any) -> str:
    text = cell.strip() if isinstance(cell, str) else ""
    # ="0700" is how exports stop a spreadsheet from dropping the zero.
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _workbook(source: str, content: bytes) -> list[Sheet]:
    try:
        with warnings.catch_warnings(action="ignore"):
            found = worksheets(source, content)
            return [
                _worksheet(f"{source} [{title}]" if len(found) > 1 else source, title, rows)
                for title, rows in found
            ]
    except InputError:
        raise
    except Exception:  # The libraries report a damaged file with errors of many types.
        cause = (
            "an archive but not a readable xlsx workbook. Unpack it if it is a zip file; otherwise"
            if content.startswith(XLSX_START)
            else "not a readable xls workbook. Remove its password if it has one, and"
        )
        raise InputError(f"{source} is {cause} save it as .xlsx or CSV.") from None


def _worksheet(source: str, title: str, stored: Rows) -> Sheet:
    rows, width = [], 1
    for row in stored:
        values = [_INVISIBLE.sub("", c).strip() if isinstance(c, str) else c for c in row]
        while values and values[-1] == "":
            values.pop()
        rows.append(values)
        width = max(width, len(values))
        check_size(source, len(rows), width)
    cells = np.full((len(rows), width), "", dtype=object)
    for index, values in enumerate(rows):
        cells[index, : len(values)] = values
    return Sheet(source, title, cells)
