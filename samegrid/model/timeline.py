"""The dates of a problem, as ages or as years from today, and entries that are keyed by date."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from samegrid.errors import InputError
from samegrid.files import entries

# Dates this many years apart, about four hours, are the same: 66.667 is 66 years and 8 months.
_SAME_DATE = 0.0005


@dataclass(frozen=True)
class Timeline:
    """Step k starts at ``dates[k]``, and ``dates[steps]`` is the horizon.

    >>> Timeline(horizon=2.0, steps=8, age=65.0).first_step_from(65.6)
    3
    """

    horizon: float
    steps: int
    age: float | None = None

    @property
    def step_length(self) -> float:
        return self.horizon / self.steps

    @property
    def today(self) -> float:
        return self.age or 0.0

    @property
    def dates(self) -> NDArray[np.float64]:
        # Rounded, so that a birthday is a whole number whatever the step.
        return (self.today + np.arange(self.steps + 1) * self.horizon / self.steps).round(10)

    @property
    def tolerance(self) -> float:
        """Dates that differ by less than this many years are the same."""
        return min(_SAME_DATE, self.step_length / 100)

    def first_step_from(self, date: float) -> int:
        """The first step that starts at or after the date; ``steps`` if there is none."""
        return self._count(math.ceil((date - self.tolerance - self.today) / self.step_length))

    def first_step_after(self, date: float) -> int:
        """The first step that starts after the date; ``steps`` if there is none."""
        return self._count(math.floor((date + self.tolerance - self.today) / self.step_length) + 1)

    def _count(self, step: int) -> int:
        return min(max(step, 0), self.steps)

    def is_outside(self, date: float) -> bool:
        return not -self.tolerance <= date - self.today <= self.horizon + self.tolerance

    def name(self, step: int) -> str:
        return f"{'year' if self.age is None else 'age'} {self.dates[step]:g}"

    def explained(self) -> str:
        """A sentence for a message about a date that seems misplaced."""
        span = f"from {self.today:g} to {self.today + self.horizon:g}"
        if self.age is None:
            return f"Dates are years from today, {span}; to give them as ages, add age."
        return f"Dates are ages, {span}."


def is_by_date(content: Any) -> bool:
    """Whether it is a mapping or a pandas Series."""
    return isinstance(content, Mapping) or (hasattr(content, "iloc") and content.ndim == 1)


def by_date(content: Any, key: str, most: int) -> dict[str, Any]:
    """A mapping or Series in order of date. The keys are text, which every format keeps as is."""
    if not is_by_date(content):
        raise InputError(
            f"{key} must map ages or years to their entries; got {entries.describe(content)}."
        )
    if len(content) > most:
        raise InputError(f"{key} has {len(content):,} dates; the limit is {most:,}.")
    dated: dict[float, Any] = {}
    for label, entry in content.items():
        date = entries.number(label, f"each date in {key}") + 0.0
        if date in dated:
            raise InputError(f"{key} has the date {date:g} twice. Keep one.")
        dated[date] = entry
    return {repr(date).removesuffix(".0"): dated[date] for date in sorted(dated)}
