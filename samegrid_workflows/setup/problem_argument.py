"""The PROBLEM argument and its ``problem.*`` overrides.

These overrides skip Hydra's grammar, which refuses tickers such as ``^GSPC`` and reads ``0700``
as a number.
"""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.files.plain_yaml import parse_document
from samegrid.files.user_code import load_object, names_code
from samegrid.model.estimation import check_estimation
from samegrid.model.life_file import LIFE_KEYS
from samegrid.model.market_file import check_market
from samegrid.model.problem_file import (
    check_investor,
    check_problem,
    problem_path,
    read_problem_file,
)

if TYPE_CHECKING:
    from samegrid.model.problem import Problem

_INVESTOR = ("horizon", "steps", "risk_aversion", "initial_wealth")
_BY_DATE = ("changes", "amount")
_BY_ASSET = (
    "min_weight",
    "max_weight",
    "weights",
    "proportional",
    "buy",
    "sell",
    "holdings",
    "benchmark",
    "max_active_weight",
)


@dataclass(frozen=True)
class ProblemArgument:
    title: str
    document: dict[str, Any]
    warnings: list[str]
    from_python: "Problem | None" = None
    blank_limits: tuple[str, ...] = ()

    def problem(self) -> "Problem":
        from samegrid.model.problem import Problem

        return self.from_python or Problem.from_document(self.document)


def is_problem_override(override: str) -> bool:
    return override.lstrip("+~").startswith("problem.")


def read_problem_argument(argument: str, overrides: Sequence[str]) -> ProblemArgument:
    if names_code(argument):
        problem = python_problem(argument)
        stated = {key: getattr(problem, key) for key in (*_INVESTOR, *LIFE_KEYS)}
        for override in overrides:
            _apply(stated, override, [])
        entries.section(stated, "problem", _INVESTOR, LIFE_KEYS)
        life = {key: stated.pop(key, None) for key in LIFE_KEYS}
        problem = replace(problem, **check_investor(**stated), **life)
        title = argument.rpartition(":")[2]
        return ProblemArgument(title, problem.document(), [], problem, problem.constraints.blank)
    path = problem_path(argument)
    content, warnings = read_problem_file(path)
    if overrides and isinstance(content, dict):
        # Checksums for an older fitted file, before any estimate in it is overridden.
        with suppress(InputError, KeyError):
            record = check_estimation(content["estimation"], check_market(content["market"])[0])
            content["estimation"] = content["estimation"] | {"checksums": record["checksums"]}
        market = content.get("market")
        assets = market.get("assets") if isinstance(market, dict) else None
        for override in overrides:
            _apply(content, override, assets if isinstance(assets, list) else [])
    checked = check_problem(content)
    warnings += checked.warnings
    return ProblemArgument(path.stem, checked.document, warnings, None, checked.blank_limits)


def python_problem(argument: str) -> "Problem":
    from samegrid.model.problem import Problem

    problem = load_object(argument)
    if not isinstance(problem, Problem):
        raise InputError(
            f"{argument} must be a samegrid.Problem; it is a {type(problem).__name__}."
        )
    return problem


def _apply(content: dict[str, Any], override: str, assets: list[Any]) -> None:
    """Set, or with ``~`` remove, one entry. A list's entries are reached by index."""
    removing = override.startswith("~")
    key, equals, text = (override, "=", "") if removing else override.rpartition("=")
    if "{" in key or "[" in key:  # the last = was inside the value
        key, equals, text = override.partition("=")
    if not equals:
        raise InputError(f"{override!r} is not an override. Write KEY=VALUE.")
    if "," in text and text[0] not in "[{'\"":
        raise InputError(f"{override} is a sweep. Add --multirun, or give one value.")
    parts = key.lstrip("+~").split(".")[1:]
    node: Any = content
    while True:
        part: Any = parts.pop(0)
        if isinstance(node, list):
            part = entries.whole_number(part, f"the index in {key}", 0, len(node) - 1)
        elif not isinstance(node, dict):
            raise InputError(
                f"{key} reaches inside a single value. Override that value as a whole."
            )
        if not parts:
            break
        # Copied, since YAML aliases may share it with another entry.
        entry = copy.copy(node[part] if isinstance(node, list) else node.get(part) or {})
        if part in _BY_DATE and len(parts) > 1 and parts[1].isdigit():
            parts[:2] = [".".join(parts[:2])]  # the date 62.5
        if part in _BY_ASSET or (part == "correlation" and node is content.get("wage")):
            parts = [".".join(parts)]  # a ticker may hold dots
            if isinstance(entry, str):
                entry = dict.fromkeys(map(str, assets), entry)
        node[part] = node = entry
    if not removing:
        node[part] = parse_document(text, key)
    elif isinstance(node, list) or part in node:
        del node[part]
    else:
        raise InputError(f"{key} names nothing to remove. {suggestion(part, node)}")
