"""Tables of results, for the terminal and for spreadsheets."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from samegrid.files.spreadsheet import csv_bytes
from samegrid.files.storage import write_atomically


def write_table(path: Path, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    write_atomically(path, csv_bytes(header, rows))


def text_table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], *, right: bool = False, indent: str = ""
) -> str:
    """Columns two spaces apart. ``right`` aligns all but the first to the right."""
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
    pad = str.rjust if right else str.ljust
    lines = ("  ".join([label.ljust(first), *map(pad, rest, others)]) for label, *rest in cells)
    return "\n".join((indent + line).rstrip() for line in lines)


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
