"""Typed settings from plain mappings, checked against their dataclass."""

import dataclasses
from collections.abc import Iterable, Mapping
from functools import cache
from types import NoneType, UnionType
from typing import Any, ClassVar, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from samegrid.errors import InputError, suggestion
from samegrid.files import entries

Settings = TypeVar("Settings")


def within(lowest: float, highest: float, default: Any = dataclasses.MISSING) -> Any:
    """A field whose numbers must lie in a closed range."""
    return dataclasses.field(default=default, metadata={"range": (lowest, highest)})


class Checked:
    """A frozen dataclass whose fields get the command line's checks when it is made in Python."""

    key: ClassVar[str]  # where it sits in the config

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, _field(type(self), name, value, self.key))


def build(kind: type[Settings], values: Any, key: str) -> Settings:
    """An instance of the dataclass ``kind``; errors name the entry under ``key``."""
    if isinstance(values, kind):
        return values
    declared = {entry.name: entry for entry in dataclasses.fields(kind)}  # type: ignore[arg-type]
    required = [
        name
        for name, entry in declared.items()
        if entry.default is entry.default_factory is dataclasses.MISSING
    ]
    given = entries.section(values, key, required, [n for n in declared if n not in required])
    return kind(**{name: _field(kind, name, value, key) for name, value in given.items()})


_hints = cache(get_type_hints)


def _field(kind: Any, name: str, value: Any, key: str) -> Any:
    allowed = kind.__dataclass_fields__[name].metadata.get("range")
    return _value(_hints(kind)[name], value, f"{key}.{name}".lstrip("."), allowed)


def _value(hint: Any, value: Any, key: str, allowed: tuple[float, float] | None) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (UnionType, Union):
        if value is None:
            return None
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
        listed = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        return tuple(_value(arguments[0], entry, key, allowed) for entry in listed)
    if hint is bool:
        value = value.item() if hasattr(value, "item") else value  # NumPy's own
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
