"""CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence

__all__ = ["FORMULA_STARTS", "csv_bytes"]

FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def csv_bytes(header: Sequence[str], rows: Iterable[Iterable[object]]) -> bytes:
    """UTF-8 CSV. Text that starts like a formula gains an apostrophe; numbers do not."""
    # Excel needs the byte-order mark to show names beyond ASCII; other readers prefer none.
    lines = [[_inert(cell) for cell in row] for row in (header, *rows)]
    texts = [cell for line in lines for cell in line if isinstance(cell, str)]
    encoding = "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"
    # Where the list separator is a semicolon or tab, an unquoted one would start a new cell.
    splits = any(";" in text or "\t" in text for text in texts)
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL).writerows(lines)
    return text.getvalue().encode(encoding)


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    starts_formula = cell.lstrip().startswith(FORMULA_STARTS) or cell.startswith(("\t", "\r", "\n"))
    return f"'{cell}" if starts_formula else cell
