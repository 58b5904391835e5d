"""Dataclasses from JSON, with each entry checked against its field's type."""

import json
import math
from dataclasses import MISSING, fields, is_dataclass
from functools import cache, partial
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from samegrid.files.entries import describe

# A figure that a ruinous policy can make overflow. It is then written as null.
Unbounded = Annotated[float, "may overflow"]


def finite_or_null(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: finite_or_null(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [finite_or_null(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class DamagedEntry(Exception):
    """What is wrong with one entry of a stored result."""


_hints = cache(partial(get_type_hints, include_extras=True))
_KINDS = {float: "a finite number", int: "a whole number", str: "text", list: "a list"}


def typed(hint: Any, value: Any, key: str) -> Any:
    """``value`` from JSON, checked against ``hint`` and with its dataclasses put back."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (UnionType, Union) or hint == Unbounded:
        return None if value is None else typed(arguments[0], value, key)
    if hint is Any:
        if finite_or_null(value) != value:
            raise DamagedEntry(f"{key} holds NaN or infinity")
        return value
    if not _fits(hint, value):
        wanted = _KINDS.get(origin or hint, "a mapping")
        wanted = f"one of {', '.join(arguments)}" if origin is Literal else wanted
        found = describe(value) if isinstance(value, dict | list) else json.dumps(value)[:40]
        raise DamagedEntry(f"{key} must be {wanted}, and is {found}")
    if isinstance(hint, type) and is_dataclass(hint):
        return _record(hint, value, f"{key}." if key else "")
    if origin is dict:
        return {name: typed(arguments[1], entry, f"{key}.{name}") for name, entry in value.items()}
    if origin is list:
        return [typed(arguments[0], entry, f"{key}[{at}]") for at, entry in enumerate(value)]
    return value


def _fits(hint: Any, value: Any) -> bool:
    if hint is float:
        return type(value) in (int, float) and math.isfinite(value)
    if get_origin(hint) is Literal:
        return value in get_args(hint)
    return type(value) is (dict if is_dataclass(hint) else get_origin(hint) or hint)


def _record(kind: type, content: dict[str, Any], prefix: str) -> Any:
    hints = _hints(kind)
    for entry in fields(kind):
        if entry.name not in content and entry.default is entry.default_factory is MISSING:
            raise DamagedEntry(f"{prefix}{entry.name} is missing")
    return kind(**{key: typed(hints[key], entry, prefix + key) for key, entry in content.items()})
