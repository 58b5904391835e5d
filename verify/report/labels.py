"""Figures and names as the page prints them. A bound is only ever rounded outward."""

import math
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import accumulate
from typing import TypeGuard

from verify.outward import downward, interval, upward

WITHHELD = "withheld"


def known(value: float | None) -> TypeGuard[float]:
    return value is not None and math.isfinite(value)


def at_most(value: float | None, shift: int = 0, digits: int = 2) -> str:
    """An upper bound, times ``10**shift``."""
    return _shifted(upward(value, digits), shift) if known(value) else WITHHELD


def at_least(value: float | None, shift: int = 0, digits: int = 2) -> str:
    """A lower bound, times ``10**shift``."""
    return _shifted(downward(value, digits), shift) if known(value) else WITHHELD


def between(ends: Sequence[float | None], decimals: int, unit: str = "") -> str:
    """An interval, in percent if that is the ``unit``."""
    low, high = ends
    if not (known(low) and known(high)):
        return WITHHELD
    shift = 2 * (unit == "%")
    first, last = (
        f"{Decimal(end).scaleb(shift):z.{decimals}f}{unit}"
        for end in interval(low, high, decimals + shift)
    )
    return f"exactly {first}" if first == last else f"{first} to {last}"


def percent(value: float | None, decimals: int = 2) -> str:
    return f"{100 * value:z.{decimals}f}%" if known(value) else WITHHELD


def estimate(value: float | None) -> str:
    return f"{value:z.3g}" if known(value) else WITHHELD


def money(value: float | None) -> str:
    """In whole units, or where that would say little, to three digits."""
    if not known(value):
        return WITHHELD
    return f"{value:z,.0f}" if abs(value) >= 100 else f"{value:z.3g}"


def rough_money(value: float) -> str:
    """A simulated amount, to the three digits that it can bear."""
    for power, word in ((9, "bn"), (6, "m")):
        if abs(value) >= max(10**power, 1e7):
            return f"{_shifted(f'{value:.2e}', -power)}{word}"
    return _shifted(f"{value:.2e}", 0) if abs(value) >= 5e-4 else "0"


def chance(share: float, paths: int) -> str:
    """A simulated chance. A sample cannot show that anything is impossible, or certain."""
    least = 1 if paths >= 2048 else 3  # in percent; about the sample's error near 0
    if 100 * share < least:
        return f"under {least}%"
    return f"over {100 - least}%" if 100 * share > 100 - least else f"{share:.0%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def shortened(name: str, columns: int = 22) -> str:
    """SVG text cannot wrap. The end is kept, since it tells ``.min`` from ``.max``."""
    if _fitting(name, columns) == len(name):
        return name
    head, tail = _fitting(name, columns - 8), _fitting(reversed(name), 7)
    return f"{name[:head]}…{name[-tail:]}"


def _fitting(letters: Iterable[str], columns: int) -> int:
    widths = (1 + (unicodedata.east_asian_width(letter) in "WF") for letter in letters)
    return sum(used <= columns for used in accumulate(widths))


def _shifted(rounded: str, shift: int) -> str:
    """Moves the point in decimal, since a float product could round a bound inward."""
    number = Decimal(rounded).scaleb(shift)
    if not number:
        return "0"
    return f"{number:,f}" if -6 <= number.adjusted() < 12 else f"{number:e}"
