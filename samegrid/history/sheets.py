"""A CSV, TSV or xlsx file as grids of cells, with nothing interpreted yet."""

import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from samegrid.errors import InputError
from samegrid.files.text import read_bytes, read_text
from samegrid.history.request import Remarks

MAX_FILE_MB = 64
MAX_UNPACKED_MB = 128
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
    text file, and is empty where that is unknown.
    """

    source: str
    name: str
    cells: Cells
    separator: str | None = None
    widths: list[int] = field(default_factory=list)

    def place(self, row: int) -> str:
        return f"{self.source}, {'row' if self.separator is None else 'line'} {row + 1}"


def read_sheets(path: Path, encoding: str | None, remarks: Remarks) -> list[Sheet]:
    """The visible sheets of a workbook, or the one of a text file. The content decides which."""
    content = read_bytes(path, MAX_FILE_MB)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(path.name, content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path.name} is an old-style (.xls) or password-protected workbook. "
            "Save it as .xlsx or CSV."
        )
    text, guesses = read_text(path, MAX_FILE_MB, encoding)
    remarks.warnings += guesses
    return [_delimited(path.name, _INVISIBLE.sub("", text))]


def as_text(cell: Any) -> str:
    """A cell as a name: the number 7203 is ``7203``, and a wrapped header is one line."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return " ".join(unicodedata.normalize("NFC", cell).split())


def _check_size(source: str, rows: int, columns: int) -> None:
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
        raise InputError(f"{source} is not a table. Save it as CSV, TSV or xlsx.")
    _check_size(source, text.count("\n"), 1)
    declared = re.match(r'"?sep=([,;|\t])"?[,;\t]*(?=\n)', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    lines = _QUOTED.sub("x", text).removesuffix("\n").split("\n")
    separator = declared[1] if declared else _separator(lines)
    spaced = separator == SPACES
    widths = [len(line.split()) if spaced else line.count(separator) + 1 for line in lines]
    _check_size(source, len(lines), max(widths))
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
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_MB * 2**20:
                raise InputError(f"{source} unpacks past the limit of {MAX_UNPACKED_MB} MB.")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            return [
                _worksheet(f"{source} [{sheet.title}]" if len(visible) > 1 else source, sheet)
                for sheet in visible
            ]
    except InputError:
        raise
    except Exception:  # openpyxl reports a damaged file with errors of many types.
        raise InputError(
            f"{source} is an archive but not a readable xlsx workbook. Unpack it if it is a zip "
            "file; otherwise save it as .xlsx or CSV."
        ) from None


def _worksheet(source: str, worksheet: Any) -> Sheet:
    worksheet.reset_dimensions()  # Some programs declare a wrong size.
    rows, width = [], 1
    for row in worksheet.iter_rows():
        values = [_stored(cell) for cell in row]
        while values and values[-1] == "":
            values.pop()
        rows.append(values)
        width = max(width, len(values))
        _check_size(source, len(rows), width)
    cells = np.full((len(rows), width), "", dtype=object)
    for index, values in enumerate(rows):
        cells[index, : len(values)] = values
    return Sheet(source, worksheet.title, cells)


def _stored(cell: Any) -> str | float:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, bool) or not isinstance(value, int | float):
        return _INVISIBLE.sub("", str(value)).strip()
    if value == int(value) and re.fullmatch("00+", cell.number_format or ""):
        return f"{int(value):0{len(cell.number_format)}d}"  # 700 shown as 0700
    return float(value)
