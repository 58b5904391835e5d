"""Each row's verdict today, and its count of verdicts across the audited states."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from samegrid.model.constraints import Array, Polyhedron
from verify.certificate import CertificateRecord, Face
from verify.report.labels import known

_MOST_UNFOLDED, _SHOWN_WHEN_FOLDED = 20, 14


@dataclass(frozen=True)
class Limit:
    name: str
    rule: str
    joint: bool  # whether it spans several assets
    today: Face
    counts: Counter[str]

    @property
    def premium(self) -> float:
        """The lower bound on today's multiplier; 0 where none is certified."""
        bound = self.today.multiplier_lower
        return bound if self.today.verdict == "binding" and known(bound) else 0.0


@dataclass(frozen=True)
class Limits:
    shown: list[Limit]
    folded: list[Limit]
    always_slack: list[str]
    fixed: list[str]
    today: Counter[str]


def limits(certificate: CertificateRecord, constraints: Polyhedron) -> Limits:
    states = certificate.states
    if not states:
        return Limits([], [], [], [], Counter())
    # A norm's limit is a percentage and spans all assets, as the total's does.
    matrix = np.pad(constraints.linear, ((0, len(constraints.norms)), (0, 0)), constant_values=1)
    rows = [
        Limit(
            name,
            "not yet" if name in constraints.lifted else _rule(name, coefficients, float(limit)),
            bool(np.count_nonzero(coefficients) > 1),
            states[0].faces[name],
            Counter(state.faces[name].verdict for state in states),
        )
        for name, coefficients, limit in zip(
            constraints.names, matrix, constraints.limits, strict=True
        )
    ]
    listed = [row for row in rows if row.counts["binding"] or row.counts["unresolved"]]
    listed.sort(key=lambda row: (row.today.verdict != "binding", -row.premium, row.counts["slack"]))
    shown = len(listed)
    if shown > _MOST_UNFOLDED:
        # Dozens of single assets' floors must not fold away the budget or a sector's cap.
        listed.sort(key=lambda row: not row.joint)
        shown = _SHOWN_WHEN_FOLDED
    return Limits(
        listed[:shown],
        listed[shown:],
        [row.name for row in rows if row.counts["slack"] == len(states)],
        [row.name for row in rows if row.today.verdict == "fixed"],
        Counter(row.today.verdict for row in rows),
    )


def _rule(name: str, coefficients: Array, limit: float) -> str:
    """The row as its author wrote it: in percent if it is a plain sum of weights."""
    sign, relation = (-1, "≥") if name.endswith(".min") else (1, "≤")
    if np.isin(coefficients, (0, sign)).all():
        return f"{relation} {100 * sign * limit:zg}%"
    return f"{relation} {sign * limit:zg}"
