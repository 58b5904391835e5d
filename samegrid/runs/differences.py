"""Naming the first place where two documents differ."""

import math
from typing import Any

from samegrid.files.entries import describe
from samegrid.model.problem_file import without_estimation

_SIDES = "in one", "in the other"


def first_difference(
    before: Any, after: Any, key: str = "", tolerance: float = 0.0, sides: tuple[str, str] = _SIDES
) -> str | None:
    """For example ``risk_aversion is 3.0 in one and 4.0 in the other``; None if they agree."""
    if isinstance(before, dict) and isinstance(after, dict):
        entries = [
            (f"{key}.{name}".lstrip("."), before.get(name), after.get(name))
            for name in before | after
        ]
    elif (
        isinstance(before, list | tuple)
        and isinstance(after, list | tuple)
        and len(before) == len(after)
    ):
        entries = [(f"{key}[{i}]", *pair) for i, pair in enumerate(zip(before, after, strict=True))]
    elif before == after or (
        isinstance(before, float)
        and isinstance(after, float)
        and math.isclose(before, after, rel_tol=tolerance)
    ):
        return None
    else:
        return f"{key} is {_shown(before)} {sides[0]} and {_shown(after)} {sides[1]}"
    found = (first_difference(old, new, name, tolerance, sides) for name, old, new in entries)
    return next((difference for difference in found if difference), None)


def problem_difference(
    before: dict[str, Any],
    after: dict[str, Any],
    key: str = "",
    tolerance: float = 0.0,
    sides: tuple[str, str] = _SIDES,
) -> str | None:
    """The first difference between two problems, apart from their estimation records."""
    before, after = without_estimation(before), without_estimation(after)
    return first_difference(before, after, key, tolerance, sides)


def _shown(value: Any) -> str:
    if value is None:
        return "absent"
    return str(value) if isinstance(value, int | float) else describe(value)
