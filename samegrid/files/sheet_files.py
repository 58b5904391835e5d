"""Reading a text file, a workbook or a Parquet file as sheets."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.files.frames import parquet_sheet
from samegrid.files.remarks import Remarks
from samegrid.files.sheets import SPACES, Sheet, check_size
from samegrid.files.text import read_bytes, read_text
from samegrid.files.workbooks import XLS_START, XLSX_START, Rows, worksheets

MAX_FILE_MB = 64
_QUOTED = re.compile(r'(?<![^,;|\s])"[^"]*(?:""[^"]*)*"')
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff\x1a]")


def read_sheets(path: Path, encoding: str | None, remarks: Remarks) -> list[Sheet]:
    """The visible sheets of a workbook, or the one of a text or Parquet file, by its content."""
    content = read_bytes(path, MAX_FILE_MB)
    if content.startswith((XLSX_START, XLS_START)):
        return _workbook(path.name, content)
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return [parquet_sheet(content, path.name)]
    text, guesses = read_text(path, MAX_FILE_MB, encoding)
    remarks.warnings += guesses
    return [_delimited(path.name, _INVISIBLE.sub("", text))]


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
