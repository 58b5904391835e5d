"""Typed reading of one entry of a document, with errors that name the key and the fix."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from samegrid.errors import InputError, suggestion
from samegrid.files.unmodelled import unmodelled

MAX_MAGNITUDE = 1e15
MAX_YEARS = 100.0
_NUMBER = re.compile(r"[+-]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NOT_FINITE = re.compile(r"[+-]?\.?(nan|inf|infinity)", re.IGNORECASE)


def is_absent(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.lower() in ("", "~", "null"))


def describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return "a mapping"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    return repr(str(value)[:40])


def section(
    value: Any, key: str, required: Sequence[str] = (), optional: Sequence[str] = ()
) -> dict[str, Any]:
    """The entries of a mapping that have a value; unknown and missing keys are errors."""
    known = [*required, *optional]
    if not isinstance(value, Mapping):
        raise InputError(
            f"{key or 'the problem'} must be a mapping with the keys {', '.join(known)}; "
            f"got {describe(value)}."
        )
    prefix = f"{key}." if key else ""
    for name in value:
        if name not in known:
            hint = unmodelled(str(name), known) or suggestion(str(name), known)
            raise InputError(f"unknown key {prefix}{name}. {hint}")
    present = {name: entry for name, entry in value.items() if not is_absent(entry)}
    for name in required:
        if name not in present:
            raise InputError(f"{prefix}{name} is missing. Add it.")
    return present


def number(value: Any, key: str) -> float:
    """A finite float, from a number or from its spelling."""
    if isinstance(value, Mapping | list | tuple | bool):
        raise InputError(f"{key} must be a number; got {describe(value)}.")
    text = str(value).strip().replace("\N{MINUS SIGN}", "-")
    if _NOT_FINITE.fullmatch(text):
        raise InputError(f"{key} is {text}. Give a finite number, or leave an optional key out.")
    if not _NUMBER.fullmatch(text):
        fix = ""
        if text.endswith("%"):
            fix = " Write percentages as decimals: 0.05 for 5%."
        elif "," in text:
            fix = " Use a point as the decimal mark and no thousands separator."
        raise InputError(f"{key} must be a number; got {describe(value)}.{fix}")
    result = float(text)
    if not math.isfinite(result) or abs(result) > MAX_MAGNITUDE:
        raise InputError(f"{key} is {text}, past the limit of {MAX_MAGNITUDE:g}. Rescale it.")
    return result


def flag(value: Any, key: str) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "false", "yes", "no"):
        raise InputError(f"{key} must be true or false; got {describe(value)}.")
    return word in ("true", "yes")


def positive(value: Any, key: str) -> float:
    result = number(value, key)
    if result <= 0:
        raise InputError(f"{key} must be above 0; got {result:g}.")
    return result


def whole_number(value: Any, key: str, lowest: int, highest: int) -> int:
    result = number(value, key)
    if result != int(result) or not lowest <= result <= highest:
        raise InputError(f"{key} must be a whole number from {lowest} to {highest}; got {value}.")
    return int(result)


def numbers(value: Any, key: str, length: int, each: str) -> list[float]:
    """A list with one number for each asset or predictor."""
    if length == 1 and not isinstance(value, Mapping | list | tuple):
        value = [value]
    if not isinstance(value, list | tuple) or len(value) != length:
        # YAML splits [0,05] into 0 and 05.
        split = isinstance(value, list) and len(value) > length and "0" in value[:-1]
        raise InputError(
            f"{key} must list {length} number{'s' * (length != 1)}, one for each {each}; "
            f"got {describe(value)}.{' The decimal mark is a point.' * split}"
        )
    return [number(entry, f"{key}[{index}]") for index, entry in enumerate(value)]


def name(value: Any, key: str) -> str:
    text = "" if isinstance(value, Mapping | list | tuple) else str(value).strip()
    if not text or len(text) > 200 or any(ord(c) < 32 or 127 <= ord(c) < 160 for c in text):
        raise InputError(
            f"{key} must be a name of 1 to 200 characters on one line; got {describe(value)}."
        )
    return text


def distinct(names: Sequence[str], key: str) -> None:
    seen: set[str] = set()
    for entry in names:
        if entry in seen:
            raise InputError(f"{key} has the name {entry!r} twice. Rename one.")
        seen.add(entry)
