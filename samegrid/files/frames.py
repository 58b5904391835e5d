"""A DataFrame as a grid of cells, so that it is read by the same steps as a file."""

import datetime
import io
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.files.dates import date_parts
from samegrid.files.sheets import Sheet, check_size
from samegrid.files.workbooks import MAX_UNPACKED_MB


def frame_sheet(frame: pd.DataFrame, source: str) -> Sheet:
    """The column labels make the header rows, and the index the first columns."""
    check_size(source, *frame.shape)
    index, labels = frame.index, frame.columns
    numbered = index.name is None and index.dtype.kind == "i"
    numbered = numbered and not all(date_parts(str(label)) for label in index[:50])
    levels = [] if numbered else [index.get_level_values(i) for i in range(index.nlevels)]
    corner = [["" for _ in levels] for _ in range(labels.nlevels)]
    corner[-1] = [_level_name(level) for level in levels]
    header = [
        [*left, *map(_label, labels.get_level_values(level))] for level, left in enumerate(corner)
    ]
    columns = [*levels, *(frame.iloc[:, position] for position in range(frame.shape[1]))]
    cells = np.full((len(header) + len(frame), len(columns)), "", dtype=object)
    cells[: len(header)] = header
    for position, column in enumerate(columns):
        cells[len(header) :, position] = _cells(column)
    return Sheet(source, "", cells, first_row=-len(header))


def parquet_sheet(content: bytes, source: str) -> Sheet:
    import pyarrow.parquet

    try:
        stored = pyarrow.parquet.read_metadata(io.BytesIO(content))
        check_size(source, stored.num_rows, stored.num_columns)
        size = sum(stored.row_group(i).total_byte_size for i in range(stored.num_row_groups))
        if size > MAX_UNPACKED_MB * 2**20:
            raise InputError(f"{source} unpacks past the limit of {MAX_UNPACKED_MB} MB.")
        return frame_sheet(pd.read_parquet(io.BytesIO(content)), source)
    except (pyarrow.ArrowException, OSError):
        raise InputError(f"{source} is a damaged Parquet file. Save it again.") from None


def _level_name(level: pd.Index) -> str:
    if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex):
        return "date"
    return "" if level.name is None else str(level.name)


def _label(label: Any) -> str:
    return str(_cell(label) if isinstance(label, datetime.date | pd.Period) else label).strip()


def _cells(column: Any) -> np.ndarray:
    if column.dtype.kind == "f" and not np.isinf(values := column.to_numpy(float)).any():
        cells = values.astype(object)
        cells[np.isnan(values)] = ""
        return cells
    return np.array([_cell(value) for value in column], dtype=object)


def _cell(value: Any) -> str | float:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, pd.Period):
        friday = pd.Timedelta(days=2 * (value.freqstr == "W-SUN"))
        return f"{value.end_time - friday:%Y-%m-%d}"
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value)):
        return float(value)
    return str(value).strip()
