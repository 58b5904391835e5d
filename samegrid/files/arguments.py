"""Checks of what a Python caller passes, with errors that name the argument."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from samegrid.errors import InputError, suggestion

_ACCELERATORS = ("auto", "cpu", "cuda", "gpu")


def of_type(value: Any, kind: type, key: str, fix: str = "") -> None:
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise InputError(f"{key} must be a {kind.__name__}; got {got}. {fix}".strip())


def list_of(value: Any, kind: type, key: str) -> list[Any]:
    """None or False, one ``kind``, or several."""
    if value is None or value is False:
        return []
    listed = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    for entry in listed:
        of_type(entry, kind, key, "Pass one, or a list of them.")
    return listed


def path(value: Any, key: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{key} must be a path; got {type(value).__name__}.")
    return Path(value).expanduser()


def accelerator(value: Any) -> str:
    if value not in _ACCELERATORS:
        hint = suggestion(str(value), _ACCELERATORS)
        raise InputError(f"accelerator cannot be {value!r}. {hint}")
    return str(value)
