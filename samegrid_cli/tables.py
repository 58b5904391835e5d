"""Tables of results, for the terminal and for spreadsheets."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from samegrid.files.spreadsheet import csv_bytes
from samegrid.files.storage import write_atomically
from verify.bounds.rounding import upward
from verify.certificate import Certificate

HEADLINES = ("residual_upper", "loss_bp_upper", "covariance_radius")


def headlines(certificate: Certificate) -> list[float | None]:
    bounds = (
        certificate.residual.upper,
        certificate.loss_bp_per_year.upper,
        certificate.radius.covariance,
    )
    return [None if bound is None else float(upward(bound, 3)) for bound in bounds]


def write_table(path: Path, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    write_atomically(path, csv_bytes(header, rows))


def text_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(f"{cell:{width}}" for cell, width in zip(row, widths, strict=True))
        for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
