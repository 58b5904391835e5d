"""What an audit established, with or without costs, before it is given a verdict."""

from dataclasses import dataclass, field

from verify.certificate import Baseline, Exclusion, Radius, State
from verify.core.value import ValueBounds


@dataclass(frozen=True)
class Results:
    """The fields that ``Certificate`` has too mean the same here."""

    y: float  # the calibrated multiplier of the budget
    value: ValueBounds
    radius: Radius
    start_weights: dict[str, float]
    states: list[State]
    baselines: dict[str, Baseline]
    exclusions: dict[str, Exclusion] = field(default_factory=dict)
    state_warnings: list[str] = field(default_factory=list)
    turnover_per_year: float | None = None
    costs_bp_per_year: float | None = None
