"""The feasible set: rows ``Γπ ≤ g`` and limits on norms, with a name for each.

Proof: docs/method.md, "The problem".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.model.conflicts import check_polyhedral
from samegrid.model.limits_file import (
    blank_keys,
    check_limits,
    limit_warnings,
    naming_the_change,
    sections_by_date,
)
from samegrid.model.norms import KEYS, NormLimit, norm_limits

_OUT_OF_REACH = 1e4  # in units of weight

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """The linear rows ``linear @ weights <= limits``, the paper's Γ and g, and then ``norms``.

    ``names``, ``limits`` and ``fixed`` have an entry for every row of either kind. ``fixed`` marks
    both rows of each equality. ``document`` is the checked ``constraints`` section.
    ``blank`` has the keys that were left empty, which ``document`` leaves out.

    ``changes`` has the sets that take this one's place, each with its first date. All have the
    same rows in the same order: a row that is not in force is named in ``lifted``, and has a limit
    of ten thousand times wealth. No dual may price it.
    """

    names: tuple[str, ...]
    linear: Array
    limits: Array
    fixed: NDArray[np.bool_]
    document: dict[str, Any]
    norms: tuple[NormLimit, ...] = ()
    blank: tuple[str, ...] = ()
    changes: tuple[tuple[float, "FeasibleSet"], ...] = ()
    lifted: frozenset[str] = frozenset()

    @classmethod
    def from_limits(cls, assets: Sequence[str], limits: Mapping[str, Any]) -> "FeasibleSet":
        """Build the rows from a problem file's ``constraints`` section.

        >>> FeasibleSet.from_limits(["a", "b"], {"min_weight": 0, "max_total": 1}).names
        ('a.min', 'b.min', 'total.max')
        """
        document = check_limits(limits, assets)
        sets = {}
        for date, section in sections_by_date(document).items():
            with naming_the_change(date):
                sets[date] = own = cls._of_section(assets, section)
                check_polyhedral(own.names, own.linear, own.limits)
        if len(sets) > 1:
            every_limit = reduce(_merged, (own.document for own in sets.values()))
            template = cls._of_section(assets, every_limit)
            sets = {date: own._with_rows_of(template) for date, own in sets.items()}
        first = sets.pop("")
        return replace(
            first,
            document=document,
            blank=tuple(blank_keys(limits, "constraints")),
            changes=tuple((float(date), later) for date, later in sets.items()),
        )

    @classmethod
    def _of_section(cls, assets: Sequence[str], section: dict[str, Any]) -> "FeasibleSet":
        rows = [
            (f"{label}.{side}", sign * weights + 0.0, sign * limit + 0.0, low == high)
            for label, weights, low, high in _ranges(section, assets)
            for side, sign, limit in (("min", -1.0, low), ("max", 1.0, high))
            if limit is not None
        ]
        norms = norm_limits(section, len(assets))
        names = [row[0] for row in rows] + [norm.name for norm in norms]
        entries.distinct(names, "constraints")
        return cls(
            names=tuple(names),
            linear=np.array([row[1] for row in rows]).reshape(len(rows), len(assets)),
            limits=np.array([row[2] for row in rows] + [norm.limit for norm in norms], dtype=float),
            fixed=np.array([row[3] for row in rows] + [False] * len(norms), dtype=bool),
            document=section,
            norms=norms,
        )

    def _with_rows_of(self, template: "FeasibleSet") -> "FeasibleSet":
        """The same portfolios, with the template's further rows added out of reach."""
        own = {norm.name: norm for norm in self.norms}
        norms = tuple(
            own.get(norm.name) or replace(norm, limit=_OUT_OF_REACH) for norm in template.norms
        )
        linear, fixed = template.linear.copy(), np.zeros_like(template.fixed)
        limits = _OUT_OF_REACH * template.row_scales[: len(linear)]
        limits = np.append(limits, [norm.limit for norm in norms])
        rows = [template.names.index(name) for name in self.names]
        linear[rows[: len(self.linear)]] = self.linear
        limits[rows], fixed[rows] = self.limits, self.fixed
        lifted = frozenset(template.names) - set(self.names)
        return FeasibleSet(
            template.names, linear, limits, fixed, self.document, norms, lifted=lifted
        )

    def as_stated(self, assets: Sequence[str]) -> dict[str, "FeasibleSet"]:
        """This set, under "", and each later one under its date, without their lifted rows."""
        if not self.changes:
            return {"": self}
        sections = sections_by_date(self.document).items()
        return {date: self._of_section(assets, section) for date, section in sections}

    @property
    def in_force(self) -> NDArray[np.bool_]:
        """For each row, whether it is not lifted."""
        return np.array([name not in self.lifted for name in self.names], dtype=bool)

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

    def require_unchanging(self, user: str) -> None:
        if self.changes:
            raise InputError(
                f"{user} takes one set of limits, so it cannot honour constraints.changes."
            )

    def relaxed(self, row: int, amount: float) -> "FeasibleSet":
        """The same rows with one limit raised. ``document`` keeps the limit as it was."""
        limits = self.limits + amount * (np.arange(len(self.limits)) == row)
        own = zip(self.norms, limits[len(self.linear) :].tolist(), strict=True)
        norms = tuple(replace(norm, limit=limit) for norm, limit in own)
        return replace(self, limits=limits, fixed=self.fixed & False, norms=norms)

    @property
    def equalities(self) -> Array:
        """The rows of Γ that every feasible portfolio meets exactly."""
        return self.linear[self.fixed[: len(self.linear)]]

    def warnings(self) -> list[str]:
        return limit_warnings(self.document)


Polyhedron = FeasibleSet
"""The public name of the feasible set."""


def _ranges(
    section: dict[str, Any], assets: Sequence[str]
) -> list[tuple[str, Array, float | None, float | None]]:
    """Each limited combination of weights: its label, coefficients, least and greatest value."""
    units = dict(zip(assets, np.eye(len(assets)), strict=True))
    least, most = section.get("min_weight", {}), section.get("max_weight", {})
    ranges = [(asset, unit, least.get(asset), most.get(asset)) for asset, unit in units.items()]
    for asset, unit in units.items():
        if (band := section.get("max_active_weight", {}).get(asset)) is not None:
            centre = section["benchmark"][asset]
            ranges.append((f"{asset}.active", unit, centre - band, centre + band))
    total = np.ones(len(assets))
    ranges.append(("total", total, section.get("min_total"), section.get("max_total")))
    for label, row in section.get("linear", {}).items():
        weights = np.array([row["weights"].get(asset, 0.0) for asset in assets])
        ranges.append((label, weights, row.get("min"), row.get("max")))
    return ranges


def _merged(first: Any, second: Any) -> Any:
    """Every key of two nested mappings. Where both have a figure, the first's."""
    if not isinstance(first, dict):
        return first
    shared = {key: _merged(first[key], second[key]) for key in first if key in second}
    return first | second | shared
