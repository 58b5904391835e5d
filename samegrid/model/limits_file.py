"""The schema of a problem file's ``constraints`` section."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.model.norms import KEYS
from samegrid.model.timeline import by_date

MAX_LINEAR_ROWS = 250
MAX_CHANGES = 120
_SMALLEST_NORM = 1e-6
_BY_ASSET = ("min_weight", "max_weight", "benchmark", "max_active_weight")
_ABOUT_THE_BENCHMARK = ("max_active_weight", "max_tracking_error")
_KEYS = (*_BY_ASSET, "min_total", "max_total", "linear", *KEYS.values())


def check_limits(limits: Any, assets: Sequence[str]) -> dict[str, Any]:
    """The section with every figure by asset. In ``changes``, None marks a key that is lifted."""
    given = entries.section(limits, "constraints", optional=(*_KEYS, "changes"))
    stated = by_date(given.pop("changes", {}), "constraints.changes", MAX_CHANGES)
    document = current = _check_keys(given, assets)
    changes = {}
    for date, change in stated.items():
        entries.section(change, f"constraints.changes.{date}", optional=_KEYS)
        with naming_the_change(date):
            current = _check_keys(current | dict(change), assets)
        changes[date] = {key: current.get(key) for key in change}
    return document | ({"changes": changes} if changes else {})


def sections_by_date(document: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The whole section as it stands after each change. The first, under "", is before any."""
    current = {key: value for key, value in document.items() if key != "changes"}
    sections = {"": current}
    for date, change in document.get("changes", {}).items():
        current = {key: value for key, value in (current | change).items() if value is not None}
        sections[date] = current
    return sections


@contextmanager
def naming_the_change(date: str) -> Iterator[None]:
    """Add to a refusal the date from which the limits hold, unless they are the first."""
    try:
        yield
    except InputError as error:
        if not date:
            raise
        raise InputError(f"from {date} on (constraints.changes.{date}), {error}") from None


def limit_warnings(document: Mapping[str, Any]) -> list[str]:
    sections = sections_by_date(document)
    keys = {key for section in sections.values() for key in section}
    warnings = []
    if "benchmark" in keys and not keys.intersection(_ABOUT_THE_BENCHMARK):
        warnings.append(
            "constraints.benchmark limits nothing by itself. Add max_active_weight or "
            "max_tracking_error."
        )
    changes = document.get("changes", {}).items()
    for before, (date, change) in zip(sections.values(), changes, strict=False):
        for key, value in change.items():
            if isinstance(value, dict) and (
                lifted := [name for name in before.get(key, {}) if name not in value]
            ):
                warnings.append(
                    f"constraints.changes.{date}.{key} replaces the whole of {key}, so it lifts "
                    f"the limit on {', '.join(lifted)}. Repeat a limit to keep it."
                )
    return warnings


def blank_warnings(keys: Sequence[str]) -> list[str]:
    """A limit left blank is more likely forgotten than meant; ``null`` says that it is meant."""
    return [f"{key} has no value, so it limits nothing." for key in keys]


def blank_keys(content: Any, key: str) -> list[str]:
    if isinstance(content, Mapping):
        return [k for name, entry in content.items() for k in blank_keys(entry, f"{key}.{name}")]
    return [key] if isinstance(content, str) and not content else []


def _check_keys(limits: Any, assets: Sequence[str]) -> dict[str, Any]:
    given = entries.section(limits, "constraints", optional=_KEYS)
    document: dict[str, Any] = {}
    for key, value in given.items():
        where = f"constraints.{key}"
        if key == "linear":
            document[key] = _linear_rows(value, assets)
        elif key == "max_gross" and "/" in str(value):
            raise InputError(f"{where} is the long side plus the short side: 1.6 for 130/30.")
        elif key in KEYS.values():
            document[key] = entries.number(value, where)
            if document[key] < _SMALLEST_NORM:
                fix = " To hold the benchmark, set max_active_weight: 0." * ("tracking" in key)
                raise InputError(
                    f"{where} must be at least {_SMALLEST_NORM:g}; got {document[key]:g}.{fix}"
                )
        elif key not in _BY_ASSET:
            document[key] = entries.number(value, where)
        elif isinstance(value, Mapping | list | tuple):
            document[key] = _by_asset(value, where, assets)
        else:
            document[key] = dict.fromkeys(assets, entries.number(value, where))
        if key in _ABOUT_THE_BENCHMARK and "benchmark" not in given:
            raise InputError(f"{where} is measured from constraints.benchmark. Add its weights.")
    if "benchmark" in document:
        document["benchmark"] = dict.fromkeys(assets, 0.0) | document["benchmark"]
    for asset, band in document.get("max_active_weight", {}).items():
        if band < 0:
            raise InputError(
                f"constraints.max_active_weight is a distance from the benchmark, so it is at "
                f"least 0; got {band:g} for {asset}."
            )
    return document


def _by_asset(value: Any, key: str, assets: Sequence[str]) -> dict[str, float]:
    if isinstance(value, list | tuple):
        return dict(zip(assets, entries.numbers(value, key, len(assets), "asset"), strict=True))
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must map assets to numbers; got {entries.describe(value)}.")
    for asset in value:
        if asset not in assets:
            raise InputError(
                f"{key} names the unknown asset {asset!r}. {suggestion(asset, assets)}"
            )
    return {asset: entries.number(entry, f"{key}.{asset}") for asset, entry in value.items()}


def _linear_rows(value: Any, assets: Sequence[str]) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(
            "constraints.linear must map each row's name to its weights, min and max; "
            f"got {entries.describe(value)}."
        )
    if len(value) > MAX_LINEAR_ROWS:
        raise InputError(
            f"constraints.linear has {len(value)} rows; the limit is {MAX_LINEAR_ROWS}."
        )
    rows = {}
    for label, entry in value.items():
        key = f"constraints.linear.{label}"
        given = entries.section(entry, key, ["weights"], ["min", "max"])
        weights = _by_asset(given.pop("weights"), f"{key}.weights", assets)
        if not any(weights.values()):
            raise InputError(f"{key}.weights are all zero. Give at least one asset a weight.")
        if not given:
            raise InputError(f"{key} limits nothing. Add min, max or both.")
        sides = {side: entries.number(limit, f"{key}.{side}") for side, limit in given.items()}
        rows[entries.name(label, key)] = {"weights": weights, **sides}
    return rows
