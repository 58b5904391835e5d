"""The feasible set: rows ``Γπ ≤ g`` and limits on norms, with a name for each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.model.conflicts import check_polyhedral
from samegrid.model.norms import KEYS, NormLimit, norm_limits

MAX_LINEAR_ROWS = 250
_SMALLEST_NORM = 1e-6
_BY_ASSET = ("min_weight", "max_weight", "benchmark", "max_active_weight")
_ABOUT_THE_BENCHMARK = ("max_active_weight", "max_tracking_error")

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """The linear rows ``linear @ weights <= limits``, the paper's Γ and g, and then ``norms``.

    ``names``, ``limits`` and ``fixed`` have an entry for every row of either kind. ``fixed`` marks
    both rows of each equality. ``document`` is the checked ``constraints`` section.
    ``blank`` has the keys that were left empty, which ``document`` leaves out.
    """

    names: tuple[str, ...]
    linear: Array
    limits: Array
    fixed: NDArray[np.bool_]
    document: dict[str, Any]
    norms: tuple[NormLimit, ...] = ()
    blank: tuple[str, ...] = ()

    @classmethod
    def from_limits(cls, assets: Sequence[str], limits: Mapping[str, Any]) -> "FeasibleSet":
        """Build the rows from a problem file's ``constraints`` section.

        >>> FeasibleSet.from_limits(["a", "b"], {"min_weight": 0, "max_total": 1}).names
        ('a.min', 'b.min', 'total.max')
        """
        document = _checked(limits, assets)
        ranges = [
            (
                asset,
                unit,
                document.get("min_weight", {}).get(asset),
                document.get("max_weight", {}).get(asset),
            )
            for asset, unit in zip(assets, np.eye(len(assets)), strict=True)
        ]
        for asset, unit in zip(assets, np.eye(len(assets)), strict=True):
            if (band := document.get("max_active_weight", {}).get(asset)) is not None:
                centre = document["benchmark"][asset]
                ranges.append((f"{asset}.active", unit, centre - band, centre + band))
        total = np.ones(len(assets))
        ranges.append(("total", total, document.get("min_total"), document.get("max_total")))
        for label, row in document.get("linear", {}).items():
            weights = np.array([row["weights"].get(asset, 0.0) for asset in assets])
            ranges.append((label, weights, row.get("min"), row.get("max")))

        rows = [
            (f"{label}.{side}", sign * weights + 0.0, sign * limit + 0.0, low == high)
            for label, weights, low, high in ranges
            for side, sign, limit in (("min", -1.0, low), ("max", 1.0, high))
            if limit is not None
        ]
        norms = norm_limits(document, len(assets))
        names = [row[0] for row in rows] + [norm.name for norm in norms]
        entries.distinct(names, "constraints")
        constraints = cls(
            names=tuple(names),
            linear=np.array([row[1] for row in rows]).reshape(len(rows), len(assets)),
            limits=np.array([row[2] for row in rows] + [norm.limit for norm in norms], dtype=float),
            fixed=np.array([row[3] for row in rows] + [False] * len(norms), dtype=bool),
            document=document,
            norms=norms,
            blank=tuple(_blank_keys(limits, "constraints")),
        )
        check_polyhedral(constraints)
        return constraints

    @property
    def matrix(self) -> Array:
        """Γ, shaped (rows, assets), for a caller that takes the set for a polyhedron."""
        self.require_linear("this computation")
        return self.linear

    @property
    def row_scales(self) -> Array:
        """Dividing by these puts rows in units of weight: a linear row's largest coefficient."""
        largest = np.abs(self.linear).max(axis=1, initial=0.0)
        return np.append(largest, [norm.scale for norm in self.norms])

    @property
    def limits_risk(self) -> bool:
        """Whether the set depends on the covariance."""
        return any(norm.on_risk for norm in self.norms)

    def require_linear(self, user: str, fix: str = "") -> None:
        if self.norms:
            keys = " and ".join(f"constraints.{KEYS[norm.name]}" for norm in self.norms)
            raise InputError(
                f"{user} takes only linear limits, so it cannot honour {keys}. {fix}".rstrip()
            )

    def relaxed(self, row: int, amount: float) -> "FeasibleSet":
        """The same rows with one limit raised. ``document`` does not follow."""
        limits = self.limits + amount * (np.arange(len(self.limits)) == row)
        own = zip(self.norms, limits[len(self.linear) :].tolist(), strict=True)
        norms = tuple(replace(norm, limit=limit) for norm, limit in own)
        return replace(self, limits=limits, fixed=self.fixed & False, norms=norms)

    @property
    def equalities(self) -> Array:
        """The rows of Γ that every feasible portfolio meets exactly."""
        return self.linear[self.fixed[: len(self.linear)]]

    def warnings(self) -> list[str]:
        if "benchmark" in self.document and not set(_ABOUT_THE_BENCHMARK) & set(self.document):
            return [
                "constraints.benchmark limits nothing by itself. Add max_active_weight or "
                "max_tracking_error."
            ]
        return []


Polyhedron = FeasibleSet
"""The public name of the feasible set."""


def blank_warnings(keys: Sequence[str]) -> list[str]:
    """A limit left blank is more likely forgotten than meant; ``null`` says that it is meant."""
    return [f"{key} has no value, so it limits nothing." for key in keys]


def _blank_keys(content: Any, key: str) -> list[str]:
    if isinstance(content, Mapping):
        return [k for name, entry in content.items() for k in _blank_keys(entry, f"{key}.{name}")]
    return [key] if isinstance(content, str) and not content else []


def _checked(limits: Any, assets: Sequence[str]) -> dict[str, Any]:
    keys = (*_BY_ASSET, "min_total", "max_total", "linear", *KEYS.values())
    given = entries.section(limits, "constraints", optional=keys)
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
