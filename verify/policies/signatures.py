"""Which parts of the state a user's function asks for."""

import inspect
from collections.abc import Callable, Sequence
from inspect import Parameter
from typing import Any, NamedTuple

from torch import nn

from samegrid.errors import InputError, suggestion
from samegrid.model.problem import Problem

FIRST_THREE = "time", "wealth", "predictors"
OF_A_LIFE = *FIRST_THREE, "income", "wage", "last_spending", "last_draw", "age"
_USUAL = OF_A_LIFE[:6]


class Asked(NamedTuple):
    by_position: Sequence[str]
    by_keyword: Sequence[str] = ()


def asked_arguments(policy: Callable[..., Any], problem: Problem, name: str) -> Asked:
    """With cash flows arguments go by name, and otherwise by position."""
    try:
        signature = inspect.signature(policy.forward if isinstance(policy, nn.Module) else policy)
    except (TypeError, ValueError):
        return Asked(FIRST_THREE)
    parameters = list(signature.parameters.values())
    if problem.life is not None:
        return _by_name(parameters, problem, name)
    for fourth in _positional(parameters)[3:4]:
        required = fourth.default is fourth.empty
        if problem.costs is not None and (required or fourth.name == "holdings"):
            return Asked((*FIRST_THREE, "holdings"))
        if required:
            what, needs = ("holdings", "costs")
            if fourth.name in OF_A_LIFE[3:]:
                what, needs = fourth.name, "cash flows"
            raise InputError(
                f"the policy {name} takes {what}, but the problem has no {needs}, so that is "
                f"no part of its state. Add {needs}, or take only time, wealth and predictors."
            )
    return Asked(FIRST_THREE)


def _positional(parameters: list[Parameter]) -> list[Parameter]:
    kinds = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
    return [entry for entry in parameters if entry.kind in kinds]


def _by_name(parameters: list[Parameter], problem: Problem, name: str) -> Asked:
    """A function of three unknown names, as written for a lump sum, still gets the first three."""
    kinds = {entry.kind for entry in parameters}
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    required = [entry.name for entry in named if entry.default is entry.empty]
    in_place = all(
        given == usual or given not in OF_A_LIFE
        for given, usual in zip(required, _USUAL, strict=False)
    )
    if Parameter.VAR_POSITIONAL in kinds and in_place:
        return Asked(_USUAL)
    if unknown := [entry for entry in required if entry not in OF_A_LIFE]:
        if in_place and len(required) == len(FIRST_THREE) <= len(_positional(named)):
            return Asked(FIRST_THREE)
        raise InputError(
            f"the policy {name} asks for {unknown[0]!r}. With cash flows a rule asks by name for "
            f"any of {', '.join(OF_A_LIFE)}. {suggestion(unknown[0], OF_A_LIFE)}".strip()
        )
    if "age" in required and problem.age is None:
        raise InputError(f"the policy {name} asks for the age. Add age to the problem.")
    known = [p for p in named if p.name in OF_A_LIFE and (p.name != "age" or problem.age)]
    first = [entry.name for entry in known if entry.kind is entry.POSITIONAL_ONLY]
    rest = [entry.name for entry in known] + [*_USUAL] * (Parameter.VAR_KEYWORD in kinds)
    return Asked(first, [entry for entry in dict.fromkeys(rest) if entry not in first])
