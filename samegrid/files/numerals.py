"""Numbers as people write them: either decimal mark, grouped digits, percent, missing codes."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from samegrid.errors import InputError

MISSING_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)
_MISSING = re.compile(
    r"|[-–—.?]+|nan|na|<na>|nat|n[/.]?[acdmv]\.?|k\.a\.|null|none|nil|missing|\\n|#[\w/ .]+[!?]?",
    re.IGNORECASE,
)
CURRENCY = re.compile(r"(US|HK|[ACR])?[$€£¥₹₩]|\b(USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|kr)\b")
_GROUP_SPACE = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}}|\d+)(\{mark}\d*)?|\{mark}\d+)"
        r"([eE][+-]?\d{1,3})?"
    )
    for mark, group in (".,", ",.")
}
_LOOKALIKES = str.maketrans("−–‑－＋．，％０１２３４５６７８９", "----+.,%0123456789")
_PLAIN = re.compile(r"-?\d+(\.(\d{1,2}|\d{4,}))?")


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column of cells read as numbers.

    ``values`` is NaN where missing, and already divided by 100 if ``percent_signs``.
    """

    values: NDArray[np.float64]
    percent_signs: NDArray[np.bool_]
    mark: str


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def is_number(cell: Any) -> bool:
    return not all(math.isnan(value) for value in _readings(cell))


def rough_value(cell: Any) -> float:
    """For finding a table's shape: 1,234 is taken as 1.234, and 5% as 5. NaN if no number."""
    point, comma = _readings(cell)
    return comma if math.isnan(point) or abs(comma) < abs(point) else point


def typed_decimals(cell: Any) -> int:
    """The places after the decimal mark, as written."""
    text = f"{cell:.15g}" if isinstance(cell, float) else cell
    digits, exponent = re.search(r"[.,](\d+)[^.,]*$", text), re.search(r"[eE]-(\d\d?)", text)
    return (len(digits[1]) if digits else 0) + (int(exponent[1]) if exponent else 0)


def marks_shown(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    readings = (_readings(cell) for cell in set(cells))
    return {"." if math.isnan(c) else "," for p, c in readings if math.isnan(p) != math.isnan(c)}


def read_numbers(
    cells: NDArray[np.object_],
    place: Callable[[int], str],
    settle_mark: Callable[[], str | None],
    fix: str,
) -> Numbers:
    """One column. ``settle_mark`` is asked only if the column, like 1.234, fits either mark."""
    known = {cell: _readings(cell) for cell in set(cells)}
    point, comma = np.array([known[cell] for cell in cells]).reshape(-1, 2).T
    for row in np.flatnonzero(np.isnan(point) & np.isnan(comma)).tolist():
        if not is_missing(cells[row]):
            raise InputError(
                f"{place(row)}: {str(cells[row])[:40]!r} is not a number. Correct it, or leave "
                "the cell empty if the value is missing."
            )
    only_point, only_comma = np.isnan(comma) > np.isnan(point), np.isnan(point) > np.isnan(comma)
    if only_point.any() and only_comma.any():
        odd, usual = (int(rows.argmax()) for rows in sorted((only_point, only_comma), key=np.sum))
        raise InputError(
            f"{place(odd)}: {cells[odd]!r} has another decimal mark than {cells[usual]!r}. "
            "Use one mark throughout."
        )
    either = np.abs(point - comma) > 0
    mark: str | None = "," if only_comma.any() else "."
    if either.any() and not (only_point | only_comma).any():
        mark = settle_mark()
    if mark is None:
        row = int(either.argmax())
        raise InputError(
            f"{place(row)}: {cells[row]!r} could be {point[row]:g} or {comma[row]:g}. {fix}"
        )
    signs = np.array([isinstance(cell, str) and "%" in cell for cell in cells], dtype=bool)
    values = point if mark == "." else comma
    return Numbers(np.where(signs, values / 100, values), signs, mark)


def _readings(cell: Any) -> tuple[float, float]:
    """The value with a decimal point and with a decimal comma; NaN where it has none."""
    if isinstance(cell, float):
        return cell, cell
    if len(cell) > 60:
        return math.nan, math.nan
    if _PLAIN.fullmatch(cell):
        return float(cell), math.nan if "." in cell else float(cell)
    text = _GROUP_SPACE.sub("", CURRENCY.sub("", cell.removeprefix("'").translate(_LOOKALIKES)))
    text = re.sub(r"^([+-])\s+", r"\1", text.replace("%", "", 1).strip())
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    point, comma = (
        float(text.replace(group, "").replace(mark, "."))
        if _PATTERNS[mark].fullmatch(text)
        else math.nan
        for mark, group in ((".", ","), (",", "."))
    )
    return (math.nan, math.nan) if math.isinf(point) or math.isinf(comma) else (point, comma)
