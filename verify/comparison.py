"""Brackets on the difference between two problems' optima: what a limit or a cost takes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from samegrid.errors import InputError
from samegrid.model.problem import Problem
from samegrid.runs.frozen import FrozenRun
from verify.audit import certify_frozen
from verify.certificate import Bracket
from verify.settings import Settings, Tolerance

_IGNORED = ("estimation", "initial_wealth")  # no optimum depends on them
_GREATEST_CONFIDENCE = 0.999999


@dataclass(frozen=True)
class ComparedOptimum:
    """One run's problem. Figures are basis points of certainty equivalent a year."""

    name: str
    problem_sha256: str
    optimum_bp_per_year: Bracket
    given_up_bp_per_year: Bracket | None  # the first run's optimum less this one's
    differs_in: list[str]  # from the first run's problem
    withheld: str | None


@dataclass(frozen=True)
class Comparison:
    """All brackets hold together with probability ``confidence``."""

    confidence: float
    runs: list[ComparedOptimum]
    warnings: list[str]


def compare_optima(
    runs: Mapping[str, FrozenRun], settings: Sequence[Settings], accelerator: str = "auto"
) -> Comparison:
    """Bracket each optimum afresh, with an equal part of the first settings' error."""
    (first_name, first), *others = ((name, run.problem) for name, run in runs.items())
    for name, problem in others:
        for key in ("horizon", "risk_aversion"):
            if getattr(problem, key) != getattr(first, key):
                raise InputError(
                    f"{key} is {getattr(first, key):g} in {first_name} and "
                    f"{getattr(problem, key):g} in {name}. Only the optima of one investor over "
                    "one horizon can be compared."
                )
    confidence = settings[0].confidence
    each = 1 - (1 - confidence) / len(runs)
    if each > _GREATEST_CONFIDENCE:
        raise InputError(f"verify.confidence={confidence} is too high for {len(runs)} runs.")
    optima: list[ComparedOptimum] = []
    for (name, run), own in zip(runs.items(), settings, strict=True):
        own = replace(own, confidence=each, states=0, baseline_paths=0, radius="conditional")
        found = certify_frozen(run, None, own, Tolerance(), accelerator)
        value = found.optimal_certainty_equivalent
        low, high = (
            1e4 * math.log(end) / first.horizon if end else None
            for end in (value.lower, value.upper)
        )
        growth = Bracket(low, high)
        optima.append(
            ComparedOptimum(
                name,
                run.problem.sha256(),
                growth,
                difference(optima[0].optimum_bp_per_year, growth) if optima else None,
                differences(first, run.problem),
                " ".join(found.warnings) if None in (low, high) else None,
            )
        )
    return Comparison(confidence, optima, _warnings(first, dict(others), optima))


def difference(first: Bracket, second: Bracket) -> Bracket:
    def less(left: float | None, right: float | None) -> float | None:
        return None if left is None or right is None else left - right

    return Bracket(less(first.lower, second.upper), less(first.upper, second.lower))


def differences(first: Problem, second: Problem) -> list[str]:
    """The keys of the problem file that differ, such as ``constraints.max_weight``."""

    def flat(problem: Problem) -> dict[str, Any]:
        document = {key: v for key, v in problem.document().items() if key not in _IGNORED}
        for section in ("market", "constraints"):
            document |= {f"{section}.{key}": v for key, v in document.pop(section).items()}
        return document

    one, other = flat(first), flat(second)
    return [key for key in one | other if one.get(key) != other.get(key)]


def _warnings(
    first: Problem, others: dict[str, Problem], optima: list[ComparedOptimum]
) -> list[str]:
    notes = [f"{run.name}'s optimum is withheld. {run.withheld}" for run in optima if run.withheld]
    notes += [
        f"{run.name} has another market than {optima[0].name}, so its difference is not that of "
        "limits and costs alone."
        for run in optima
        if any(key.startswith("market.") for key in run.differs_in)
    ]
    if any((problem.costs is None) != (first.costs is None) for problem in others.values()):
        notes.append(
            "With costs the weights drift between dates, and without them they are held "
            "constant. The difference includes that, which grows with the step's length."
        )
    return notes
