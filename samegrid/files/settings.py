"""Typed settings from plain mappings, checked against their dataclass."""

import dataclasses
from collections.abc import Mapping
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

from samegrid.errors import InputError, suggestion
from samegrid.files import entries

Settings = TypeVar("Settings")


def within(lowest: float, highest: float, default: Any = dataclasses.MISSING) -> Any:
    """A field whose numbers must lie in a closed range."""
    return dataclasses.field(default=default, metadata={"range": (lowest, highest)})


def build(kind: type[Settings], values: Any, key: str) -> Settings:
    """An instance of the dataclass ``kind``; errors name the entry under ``key``."""
    declared = {entry.name: entry for entry in dataclasses.fields(kind)}  # type: ignore[arg-type]
    required = [
        name
        for name, entry in declared.items()
        if entry.default is entry.default_factory is dataclasses.MISSING
    ]
    given = entries.section(values, key, required, [n for n in declared if n not in required])
    hints, prefix = get_type_hints(kind), f"{key}." if key else ""
    return kind(
        **{
            name: _value(hints[name], value, prefix + name, declared[name].metadata.get("range"))
            for name, value in given.items()
        }
    )


def _value(hint: Any, value: Any, key: str, allowed: tuple[float, float] | None) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is UnionType:
        return _value(next(a for a in arguments if a is not NoneType), value, key, allowed)
    if dataclasses.is_dataclass(hint):
        return build(hint, value, key)  # type: ignore[arg-type]
    if origin is Literal:
        if value not in arguments:
            raise InputError(f"{key} cannot be {value!r}. {suggestion(str(value), arguments)}")
        return value
    if origin is tuple:
        if isinstance(value, Mapping):
            raise InputError(f"{key} must be a list; got a mapping.")
        listed = value if isinstance(value, list | tuple) else [value]
        return tuple(_value(arguments[0], entry, key, allowed) for entry in listed)
    if hint is bool:
        if not isinstance(value, bool):
            raise InputError(f"{key} must be true or false; got {entries.describe(value)}.")
        return value
    if hint is str:
        return entries.name(value, key)
    lowest, highest = allowed or (-entries.MAX_MAGNITUDE, entries.MAX_MAGNITUDE)
    if hint is int:
        return entries.whole_number(value, key, int(lowest), int(highest))
    number = entries.number(value, key)
    if not lowest <= number <= highest:
        raise InputError(f"{key} must be from {lowest:g} to {highest:g}; got {number:g}.")
    return number
