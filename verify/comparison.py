"""Brackets on the difference between two problems' optima: what a limit or a cost takes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from samegrid.errors import InputError
from samegrid.kinds.frictionless.step import FRICTIONLESS
from samegrid.kinds.registry import kind_of
from samegrid.model.problem import Problem
from samegrid.model.problem_file import without_estimation
from samegrid.runs.frozen import FrozenRun
from verify.audit import certify_frozen
from verify.certificate import Bracket
from verify.settings import Settings, Tolerance

# These define the utility, and so what a certainty equivalent means.
_INVESTOR = ("horizon", "risk_aversion")
_INVESTOR_WHO_SPENDS = ("spending", "mortality")
_GREATEST_CONFIDENCE = 0.999999


@dataclass(frozen=True)
class ComparedOptimum:
    """One run's problem. A lump sum has the figures in basis points of certainty equivalent a
    year, and a life those in money and percent."""

    name: str
    problem_sha256: str
    optimum_bp_per_year: Bracket
    given_up_bp_per_year: Bracket | None  # the first run's optimum less this one's
    differs_in: list[str]  # from the first run's problem
    withheld: str | None
    optimum_money: Bracket | None = None
    given_up_money: Bracket | None = None
    given_up_percent: Bracket | None = None  # of the first run's optimum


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
        _check_same_investor(first, problem, first_name, name)
    confidence = settings[0].confidence
    each = 1 - (1 - confidence) / len(runs)
    if each > _GREATEST_CONFIDENCE:
        raise InputError(f"verify.confidence={confidence} is too high for {len(runs)} runs.")
    optima: list[ComparedOptimum] = []
    for (name, run), own in zip(runs.items(), settings, strict=True):
        own = replace(own, confidence=each, states=0, baseline_paths=0, radius="conditional")
        found = certify_frozen(run, None, own, Tolerance(), accelerator)
        value = found.optimal_certainty_equivalent
        optimum = ComparedOptimum(
            name,
            run.problem.sha256(),
            Bracket(None, None),
            None,
            differences(first, run.problem),
            None if value.lower and value.upper else " ".join(found.warnings),
        )
        figures = _in_money if first.life else partial(_in_bp, first.horizon)
        optima.append(figures(optimum, value, optima[0] if optima else None))
    return Comparison(confidence, optima, _warnings(first, dict(others), optima))


def _check_same_investor(first: Problem, other: Problem, first_name: str, name: str) -> None:
    reason = "Only the optima of one investor over one horizon can be compared."
    if (first.life is None) != (other.life is None):
        raise InputError(
            f"only one of {first_name} and {name} has cash flows or spending. {reason} A lump sum "
            "is a life with cash_flows: {none: {amount: 0}}."
        )
    for key in _INVESTOR:
        if getattr(other, key) != getattr(first, key):
            raise InputError(
                f"{key} is {getattr(first, key):g} in {first_name} and "
                f"{getattr(other, key):g} in {name}. {reason}"
            )
    for key in (*_INVESTOR_WHO_SPENDS, *["age"] * bool(first.mortality)):
        if getattr(other, key) != getattr(first, key):
            raise InputError(f"{first_name} and {name} differ in {key}. {reason}")


def _in_bp(
    horizon: float, optimum: ComparedOptimum, value: Bracket, first: ComparedOptimum | None
) -> ComparedOptimum:
    ends = value.lower, value.upper
    growth = Bracket(*(1e4 * math.log(end) / horizon if end else None for end in ends))
    given_up = difference(first.optimum_bp_per_year, growth) if first else None
    return replace(optimum, optimum_bp_per_year=growth, given_up_bp_per_year=given_up)


def _in_money(
    optimum: ComparedOptimum, value: Bracket, first: ComparedOptimum | None
) -> ComparedOptimum:
    if first is None or (base := first.optimum_money) is None:
        return replace(optimum, optimum_money=value)
    pairs = (value.upper, base.lower), (value.lower, base.upper)
    percent = Bracket(*(100 * (1 - own / whole) if own and whole else None for own, whole in pairs))
    money = difference(base, value)
    return replace(optimum, optimum_money=value, given_up_money=money, given_up_percent=percent)


def difference(first: Bracket, second: Bracket) -> Bracket:
    def less(left: float | None, right: float | None) -> float | None:
        return None if left is None or right is None else left - right

    return Bracket(less(first.lower, second.upper), less(first.upper, second.lower))


def differences(first: Problem, second: Problem) -> list[str]:
    """The keys of the problem file that differ, such as ``constraints.max_weight``."""

    def flat(problem: Problem) -> dict[str, Any]:
        document = without_estimation(problem.document())
        if problem.life is None:
            del document["initial_wealth"]  # a lump sum's optimum is in proportion to it
        for section in ("market", "constraints", "cash_flows", "wage"):
            document |= {f"{section}.{key}": v for key, v in document.pop(section, {}).items()}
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
    if any(key.startswith("cash_flows.") for run in optima for key in run.differs_in):
        notes.append("Only money is compared. The work that earns an income costs nothing here.")
    if len({kind_of(problem) is FRICTIONLESS for problem in (first, *others.values())}) > 1:
        notes.append(
            "With costs, regimes or scenarios the weights drift between dates, and otherwise they "
            "are held constant. The difference includes that, which grows with the step's length."
        )
    return notes
