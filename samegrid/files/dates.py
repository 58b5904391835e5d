"""Dates in their usual spellings. A month, quarter or year is dated at its last day."""

import calendar
import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from samegrid.errors import InputError

FIRST_YEAR, LAST_YEAR = 1700, 2200
# English, German, French, Spanish, Italian, Dutch and Portuguese, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_TIME = re.compile(r"(t|,?\s+(at )?)\d{1,2}:\d\d.*")
_FILLER = re.compile(r"\b((mon|tue|wed|thu|fri|sat|sun)[a-z]*|de|of)\b|(?<=\d)(st|nd|rd|th|er)\b")
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}

# A spelling's shape, and its numbers.
Parts = tuple[str, tuple[int, ...]]


@lru_cache(maxsize=2**17)
def date_parts(cell: str) -> Parts | None:
    """What a cell says if it is shaped like a date; the date itself may still be impossible."""
    if len(cell) > 60:
        return None
    text = _TIME.sub("", cell.lower().removeprefix("'"))
    if whole := re.fullmatch(r"(\d{4,13})(\.0+)?|(\d{5})[.,]\d+", text):
        return _digits(whole[1] or whole[3])
    if found := re.fullmatch(r"(\d{4})[-/.年년 ]+(\d\d?)[-/.月월 ]+(\d\d?)[日일.z]?", text):
        return "day", tuple(map(int, found.groups()))
    if found := re.fullmatch(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4}|\d\d)", text):
        return "unordered", tuple(map(int, found.groups()))
    if found := re.fullmatch(r"(?P<y>\d{4})(?P<s>[-/.:年 ]|[- ]?m)(?P<m>\d\d?)月?", text):
        if found["s"] == "." and not 1 <= int(found["m"]) <= 12:
            return None
        shape = "decimal month" if found["s"] == "." and found["m"] == "1" else "month"
        return shape, (int(found["y"]), int(found["m"]))
    if found := re.fullmatch(r"(0?[1-9]|1[0-2])[-/.]((?:1[7-9]|2[01])\d\d)", text):
        return "month", (int(found[2]), int(found[1]))
    if found := re.fullmatch(r"(\d{4})[-/: ]?q([1-4])", text):
        return "month", (int(found[1]), 3 * int(found[2]))
    if found := re.fullmatch(r"q([1-4])[-/ ]?(\d{4})", text):
        return "month", (int(found[2]), 3 * int(found[1]))
    if found := re.fullmatch(r"(\d{4})-?w(\d\d)", text):
        return "week", (int(found[1]), int(found[2]))
    return _with_month_name(text)


def _digits(text: str) -> Parts | None:
    value = int(text)
    if len(text) == 5:
        return "serial", (value,)
    if len(text) in (9, 10, 12, 13):
        return "unix", (value // 1000 if len(text) > 10 else value,)
    if len(text) not in (4, 6, 8) or not FIRST_YEAR <= int(text[:4]) <= LAST_YEAR:
        return None
    numbers = tuple(int(part) for part in (text[:4], text[4:6], text[6:]) if part)
    return ("year", "month", "day")[len(numbers) - 1], numbers


def _with_month_name(text: str) -> Parts | None:
    plain = _FILLER.sub(" ", unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode())
    words, numbers = re.findall("[a-z]+", plain), re.findall(r"\d+", plain)
    if len(words) != 1 or len(words[0]) < 3 or any(len(n) not in (1, 2, 4) for n in numbers):
        return None
    months = [i for i, names in enumerate(_MONTHS, 1) if f" {words[0]}" in f" {names}"]
    if len(months) != 1 or len(numbers) not in (1, 2):
        return None
    if len(numbers) == 1:
        return "month", (int(numbers[0]), months[0])
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return "day", (int(year), months[0], int(day))


def read_dates(
    cells: Sequence[str], place: Callable[[int], str], preferred_order: str | None
) -> tuple[pd.DatetimeIndex, str | None]:
    """Dates from cells that all have ``date_parts``, and the day-month order if one was chosen."""
    parts = _in_context([found for cell in cells if (found := date_parts(cell))])
    unordered = [numbers for shape, numbers in parts if shape == "unordered"]
    orders = ["dmy", "mdy"] if unordered else ["ymd"]
    if unordered and all(numbers[2] < 100 for numbers in unordered):
        orders.append("ymd")
    readings = {order: [_date(*found, order) for found in parts] for order in orders}
    valid = {
        order: pd.DatetimeIndex(dates).as_unit("s")
        for order, dates in readings.items()
        if None not in dates
    }
    if not valid:
        row = min(readings.values(), key=lambda dates: dates.count(None)).index(None)
        raise InputError(
            f"{place(row)}: {cells[row]!r} is not a date, or is spelled unlike the other rows. "
            "Correct it; YYYY-MM-DD is always understood."
        )
    if preferred_order in valid:
        valid = {preferred_order: valid[preferred_order]}
    elif "ymd" in valid and len(valid) > 1:
        # Taking days for years scatters the dates, or spreads them far too thinly.
        spans = {order: dates.max() - dates.min() for order, dates in valid.items()}
        valid = {o: dates for o, dates in valid.items() if in_order(dates)} or valid
        if len(valid) > 1 and spans["ymd"] > pd.Timedelta(days=100 * len(cells)):
            valid.pop("ymd", None)
    # The 1st of each month, read the other way round, is twelve days of each January.
    valid = {o: dates for o, dates in valid.items() if _evenly_spaced(dates)} or valid
    order, dates = next(iter(valid.items()))
    for other, rival in valid.items():
        if not rival.equals(dates):
            row = int((rival != dates).argmax())
            raise InputError(
                f"{place(row)}: {cells[row]!r} could be {dates[row]:%d %B %Y} or "
                f"{rival[row]:%d %B %Y}. Give --date-order {order} or --date-order {other}."
            )
    if 0 < len(unordered) < len(parts) and not in_order(dates):
        raise InputError(
            f"{place(0)}: the dates mix two spellings and are out of order, as when a spreadsheet "
            "has swapped day and month in some rows. Export them again as YYYY-MM-DD."
        )
    return dates, order if unordered else None


def in_order(dates: pd.DatetimeIndex) -> bool:
    return dates.is_monotonic_increasing or dates.is_monotonic_decreasing


def _evenly_spaced(dates: pd.DatetimeIndex) -> bool:
    """Whether most of the time spanned lies in gaps of the usual length."""
    gaps = np.diff(np.unique(dates)) / np.timedelta64(1, "D")
    return len(gaps) < 3 or gaps[gaps <= 1.5 * np.median(gaps) + 3].sum() > gaps.sum() / 2


def _in_context(parts: list[Parts]) -> list[Parts]:
    """Settle the shapes that only the whole column can."""
    if all(s == "serial" and 1 <= n[0] % 10 <= 4 and n[0] < 10 * LAST_YEAR for s, n in parts):
        return [("month", (n[0] // 10, 3 * (n[0] % 10))) for _, n in parts]  # 19521 is 1952 Q1
    if any(shape == "month" and numbers[1] == 1 for shape, numbers in parts):
        # Beside 1871.01, the number 1871.1 is October.
        parts = [("month", (n[0], 10)) if s == "decimal month" else (s, n) for s, n in parts]
    if any(shape != "year" for shape, _ in parts):
        parts = [("misfit", n) if s == "year" else (s, n) for s, n in parts]
    return parts


def _date(shape: str, numbers: tuple[int, ...], order: str) -> datetime.date | None:
    try:
        if shape == "misfit":
            return None
        if shape == "serial":
            return _EXCEL_EPOCH + datetime.timedelta(days=numbers[0])
        if shape == "unix":
            return datetime.datetime.fromtimestamp(numbers[0], datetime.UTC).date()
        if shape == "week":
            return datetime.date.fromisocalendar(numbers[0], numbers[1], 5)
        if shape == "unordered":
            numbers = tuple(numbers[index] for index in _ORDERS[order])
        year, month = numbers[0], numbers[1] if len(numbers) > 1 else 12
        if year < 100:
            year += 2000 if 2000 + year <= datetime.date.today().year + 1 else 1900
        day = numbers[2] if len(numbers) > 2 else calendar.monthrange(year, month)[1]
        return datetime.date(year, month, day) if FIRST_YEAR <= year <= LAST_YEAR else None
    except ValueError:
        return None
