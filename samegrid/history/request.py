"""What the user asks of a fit. Nothing heavy is imported, since the command line reads it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.history.method import ByPredictor, FitMethod

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | pd.Series"
Names: TypeAlias = str | Sequence[str]
"""A list of names, or one text that separates them by commas."""

MAX_FILES = 600
CHOICES = {
    "kind": ("prices", "returns", "percent", "log", "log-percent"),
    "every": ("day", "week", "month", "quarter", "year"),
    "rate_unit": ("returns", "percent", "annual", "annual-percent", "prices"),
    "inflation_unit": ("returns", "percent", "annual", "annual-percent", "prices"),
    "asset_dates": ("exact", "start"),
    "predictor_dates": ("exact", "start"),
    "expected": ("arithmetic", "compound"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
}
_DECIMAL_MARKS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class Spelling:
    """The encoding, decimal mark, date order and time zone to use where a file is ambiguous."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_zone: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in _DECIMAL_MARKS.values():
            _check_choices(self, "decimal")
            object.__setattr__(self, "decimal", _DECIMAL_MARKS.get(self.decimal or ""))
        _check_choices(self, "date_order")
        _store_as_text(self, "encoding", "time_zone")


@dataclass(frozen=True)
class FitRequest:
    """The flags of ``samegrid fit``; ``None`` asks for detection or the default.

    ``file`` and ``side`` are each a path, a DataFrame or a list of them. ``rate`` may be a number,
    and ``first`` and ``last`` dates.
    """

    file: "Source | Sequence[Source]"
    columns: Names | None = None
    kind: str | None = None
    side: "Source | Sequence[Source] | None" = None
    predictors: Sequence[str] = ()
    rate: str | float | None = None
    rate_unit: str | None = None
    excess: Names | None = None
    first: str | None = None
    last: str | None = None
    every: str | None = None
    table: str | None = None
    side_table: str | None = None
    spelling: Spelling = field(default_factory=Spelling)
    id: str | None = None
    members: Names | None = None
    shrink: bool = False
    expected: str | None = None
    heading: str | None = None
    repair_correlation: bool = False
    asset_dates: str | None = None
    predictor_dates: str | None = None
    currency: str | None = None
    regimes: int | None = None
    resample: bool = False
    moving_rate: bool = False
    inflation: str | None = None
    inflation_unit: str | None = None
    tie: ByPredictor = None
    forecast: ByPredictor = None
    sign: ByPredictor = None
    views: "Source | None" = None
    benchmark: Any = None
    benchmark_aversion: float | None = None
    prior_years: float | None = None

    def __post_init__(self) -> None:
        _sources(self.file)
        if self.side is not None:
            _sources(self.side)
        if not isinstance(self.spelling, Spelling):
            raise InputError(f"spelling must be a Spelling; got {entries.describe(self.spelling)}.")
        _check_choices(self, "kind", "every", "rate_unit", "expected")
        _check_choices(self, "asset_dates", "predictor_dates", "inflation_unit")
        _store_as_text(self, "inflation")
        _store_as_text(self, "first", "last", "table", "side_table", "id", "heading", "currency")
        if isinstance(self.rate, bool) or not isinstance(self.rate, str | Real | None):
            raise InputError(
                "--rate must be an annual decimal or a column's name; got "
                f"{type(self.rate).__name__}. Pass a series of rates as --side, and name it."
            )
        for name in ("moving_rate", "repair_correlation"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False; got {getattr(self, name)!r}.")
        self.method  # noqa: B018
        for name in ("columns", "excess", "members", "predictors"):
            if not isinstance(given := getattr(self, name), str | None):
                object.__setattr__(self, name, _names(given, name))
        if isinstance(self.predictors, str | None):
            object.__setattr__(self, "predictors", tuple(filter(None, [self.predictors])))

    @property
    def method(self) -> FitMethod:
        return FitMethod(**{own.name: getattr(self, own.name) for own in fields(FitMethod)})

    @property
    def sources(self) -> "list[Path | pd.DataFrame]":
        return _sources(self.file)

    @property
    def wanted(self) -> set[str]:
        """The names in ``columns`` and ``members``, in lower case: a hint at where to look."""
        lists = [
            n.split(",") if isinstance(n, str) else n for n in (self.columns, self.members) if n
        ]
        return {name.strip().lower() for names in lists for name in names} - {""}

    @property
    def side_sources(self) -> "list[Path | pd.DataFrame]":
        return [] if self.side is None else _sources(self.side)


def _sources(given: Any) -> "list[Path | pd.DataFrame]":
    files = given if isinstance(given, list | tuple) else [given]
    if not 1 <= len(files) <= MAX_FILES:
        raise InputError(f"{len(files)} files were given; give 1 to {MAX_FILES}.")
    return [_source(file) for file in files]


def _source(given: Any) -> "Path | pd.DataFrame":
    if isinstance(given, str | os.PathLike):
        return Path(given)
    import pandas as pd

    if not isinstance(given, pd.DataFrame | pd.Series):
        raise InputError(
            "a history must be a path or a pandas DataFrame with dates as its index or in a "
            f"column; got {type(given).__name__}."
        )
    return pd.DataFrame(given)


def _check_choices(holder: object, *names: str) -> None:
    for name in names:
        value = getattr(holder, name)
        if value is not None and (not isinstance(value, str) or value not in CHOICES[name]):
            raise InputError(
                f"--{name.replace('_', '-')} must be one of {', '.join(CHOICES[name])}; "
                f"got {entries.describe(value)}."
            )


def _store_as_text(holder: object, *names: str) -> None:
    for name in names:
        if (value := getattr(holder, name)) is not None:
            object.__setattr__(holder, name, str(value).removesuffix(" 00:00:00"))


def _names(given: Any, key: str) -> tuple[str, ...]:
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise InputError(f"{key} must be a list of names; got {entries.describe(given)}.")
    return tuple(map(str, given))
