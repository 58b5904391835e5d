"""The named series of one dated table, with notes on the rows and columns left out."""

import re
from dataclasses import replace

import numpy as np

from samegrid.errors import InputError
from samegrid.files.dates import in_order
from samegrid.files.numerals import is_number
from samegrid.files.remarks import Remarks, counted, listing
from samegrid.files.sheets import as_text
from samegrid.history.date_columns import DATE_HEADER
from samegrid.history.headers import Header, Label, read_header
from samegrid.history.layout import Block
from samegrid.history.panel import panel_series
from samegrid.history.quotes import Quote, quote_of
from samegrid.history.request import FitRequest
from samegrid.history.series import DatedRows, Series


def block_series(block: Block, stem: str, request: FitRequest, remarks: Remarks) -> list[Series]:
    header = _header(block, stem, remarks)
    _check_undated_rows(block, remarks)
    _check_unnamed_columns(block, header, remarks)
    table = DatedRows(block, stem, request.spelling, remarks)
    rows = np.arange(len(block.rows))
    columns = [
        Series(label.name, label, table, index, rows)
        for index, label in enumerate(header.labels)
        if label.name
    ]
    if (members := panel_series(table, columns, request)) is not None:
        return members
    if not in_order(table.dates):
        remarks.warn(f"the rows of {table.source} are not in date order; they were sorted.")
    if not header.closes:
        return [replace(c, is_offered=quote_of(c.name) != Quote.NO_PRICE) for c in columns]
    closes = [
        Series(ticker, header.labels[index], table, index, rows, is_offered=True)
        for ticker, index in header.closes.items()
    ]
    return closes + [column for column in columns if column.name not in header.closes]


def _header(block: Block, stem: str, remarks: Remarks) -> Header:
    header = read_header(block, stem)
    if block.headers:
        return header
    named = [index for index, label in enumerate(header.labels) if label.name]
    above = [as_text(block.sheet.cells[row, block.date_column]) for row in block.undated]
    above = [text for row, text in zip(block.undated, above, strict=True) if row < block.rows[0]]
    if len(named) == 1 and above and above[-1] and not DATE_HEADER.fullmatch(above[-1]):
        # A lone series whose name stands over its dates.
        return Header([Label(above[-1] * bool(old.name), stem) for old in header.labels], {})
    remarks.warn(f"{block.sheet.source} has no header row, so its columns are named by number.")
    return header


def _check_undated_rows(block: Block, remarks: Remarks) -> None:
    sheet = block.sheet
    figures = [row for row in block.undated if any(map(is_number, sheet.cells[row]))]
    inside = [row for row in figures if block.rows[0] < row < block.rows[-1]]
    for row in inside:
        if re.match(r"\d", label := as_text(sheet.cells[row, block.date_column])):
            raise InputError(
                f"{sheet.place(row)}: {label[:40]!r} is not a date. Correct it; YYYY-MM-DD is "
                "always understood."
            )
    if figures:
        (remarks.warn if inside else remarks.note)(
            f"Left out of {sheet.source}: {counted(len(figures), sheet.down)} with no date "
            f"({listing([sheet.line(row) for row in figures], 4)})."
        )


def _check_unnamed_columns(block: Block, header: Header, remarks: Remarks) -> None:
    if not block.headers:
        return
    sheet, names = block.sheet, [label.name for label in header.labels]
    for index in [i for i, name in enumerate(names) if not name and i != block.date_column]:
        cells = sheet.cells[block.rows, index]
        if not any(map(is_number, cells[cells != ""])):
            continue
        if sheet.widths and index >= max(sheet.widths[row] for row in block.headers):
            raise InputError(
                f"{sheet.place(block.rows[(cells != '').argmax()])} has more cells than the "
                "header. Name every column, and quote numbers that hold the separator."
            )
        (remarks.note if index < block.date_column else remarks.warn)(
            f"Left out of {sheet.source}: {sheet.across} {sheet.first_column + index}, which has "
            "no name."
        )
    last = max((index for index, name in enumerate(names) if name), default=0)
    if short := [row + 1 for row in block.rows if sheet.widths and sheet.widths[row] <= last]:
        remarks.warn(
            f"{sheet.source} has fewer cells than names on line {listing(short, 4)}; the last "
            "columns are taken to be the missing ones."
        )
