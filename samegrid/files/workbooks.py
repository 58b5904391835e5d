"""The visible sheets of an xlsx or xls workbook, row by row."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from samegrid.errors import InputError

MAX_UNPACKED_MB = 128
XLSX_START, XLS_START = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

Rows = Iterator[list[str | float]]


def worksheets(source: str, content: bytes) -> list[tuple[str, Rows]]:
    """Each sheet's title and rows. A date becomes ISO text, and a number a float."""
    with warnings.catch_warnings(action="ignore"):
        return _xlsx(source, content) if content.startswith(XLSX_START) else _xls(content)


def _xlsx(source: str, content: bytes) -> list[tuple[str, Rows]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_MB * 2**20:
            raise InputError(f"{source} unpacks past the limit of {MAX_UNPACKED_MB} MB.")

    def rows(sheet: Any) -> Rows:
        sheet.reset_dimensions()  # Some programs declare a wrong size.
        for row in sheet.iter_rows():
            yield [_stored(cell.value, cell.number_format) for cell in row]

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    return [(s.title, rows(s)) for s in book.worksheets if s.sheet_state == "visible"]


def _xls(content: bytes) -> list[tuple[str, Rows]]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), formatting_info=True, ragged_rows=True
    )

    def stored(cell: Any) -> str | float:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _stored(xlrd.xldate_as_datetime(cell.value, book.datemode), None)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return "#N/A"
        shown = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        return _stored(value, shown.format_str if shown else None)

    def rows(sheet: Any) -> Rows:
        for row in sheet.get_rows():
            yield [stored(cell) for cell in row]

    return [(sheet.name, rows(sheet)) for sheet in book.sheets() if not sheet.visibility]


def _stored(value: Any, number_format: str | None) -> str | float:
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:19].removesuffix("T00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if number_format and value == int(value) and re.fullmatch("00+", number_format):
        return f"{int(value):0{len(number_format)}d}"  # 700 shown as 0700
    return float(value)
