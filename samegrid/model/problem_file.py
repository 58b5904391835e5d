"""The problem file's schema. Checking it needs no torch, so a bad file is refused quickly."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from conf import bundled_problems
from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.files.plain_yaml import parse_document
from samegrid.files.text import read_text
from samegrid.model.constraints import Polyhedron
from samegrid.model.costs import check_trading
from samegrid.model.estimation import check_estimation
from samegrid.model.life_file import LIFE_KEYS, check_life
from samegrid.model.limits_file import blank_warnings, naming_the_change
from samegrid.model.market_file import MAX_ASSETS as MAX_ASSETS
from samegrid.model.market_file import MAX_PREDICTORS as MAX_PREDICTORS
from samegrid.model.mixture_file import (
    check_any_market,
    check_mixture_scope,
    check_mixture_wage,
    gaussian_sections,
    usual_covariance,
)
from samegrid.model.mortality import located_from
from samegrid.model.position_files import locate_tables, with_tables_read
from samegrid.model.risk_conflicts import check_risk

MAX_FILE_MB = 16
MAX_STEPS = 3000
MAX_RISK_AVERSION = 200.0
_USUAL_LIMITS = {
    "min_weight": 4.9,
    "max_weight": 4.9,
    "benchmark": 4.9,
    "max_active_weight": 1.0,
    "min_total": 9.9,
    "max_total": 9.9,
    "max_gross": 49.0,
    "max_tracking_error": 0.45,
    "max_volatility": 0.9,
}


@dataclass(frozen=True)
class CheckedProblem:
    """A problem as primitives with every default filled in, and what looked odd in it."""

    document: dict[str, Any]
    warnings: list[str]
    blank_limits: tuple[str, ...]  # keys that ``document`` leaves out


def problem_path(given: str | Path) -> Path:
    """The file of that name, or else the bundled problem."""
    path, bundled = Path(given), bundled_problems()
    if str(given) in bundled and not path.is_file():
        return bundled[str(given)]
    if not path.exists():
        raise InputError(
            f"{given} is neither a file nor a bundled problem. {suggestion(str(given), bundled)}"
        )
    return path


def read_problem_file(path: Path) -> tuple[Any, list[str]]:
    """The file's unchecked content, and warnings about its encoding."""
    text, warnings = read_text(path, MAX_FILE_MB)
    content = parse_document(text, str(path))
    if content == "":
        raise InputError(f"{path} is empty. It needs horizon, steps, risk_aversion and market.")
    if isinstance(content, dict) and "mortality" in content:
        content["mortality"] = located_from(content["mortality"], path.parent)
    if isinstance(content, dict):
        locate_tables(content, path.parent)
    return content, warnings


def check_problem(content: Any) -> CheckedProblem:
    """Check every key of a problem. Checking the result again changes nothing."""
    given = entries.section(
        content,
        "",
        ["horizon", "steps", "risk_aversion", "market"],
        ["initial_wealth", "constraints", "costs", "holdings", "estimation", *LIFE_KEYS],
    )
    document = check_investor(
        given["horizon"], given["steps"], given["risk_aversion"], given.get("initial_wealth", 1.0)
    )
    step = document["horizon"] / document["steps"]
    market, notes = check_any_market(given["market"], step)
    given, table_notes = with_tables_read(given, market["assets"])
    # A file of holdings may give the wealth.
    document["initial_wealth"] = entries.number(given.get("initial_wealth", 1.0), "initial_wealth")
    document["market"] = market
    constraints = Polyhedron.from_limits(market["assets"], given.get("constraints", {}))
    document["constraints"] = constraints.document
    check_mixture_scope(given, document, constraints)
    covariance = usual_covariance(market, step)
    for date, limits in constraints.as_stated(market["assets"]).items():
        with naming_the_change(date):
            check_risk(limits, covariance)
    life, life_notes = check_life(content, document, constraints, lambda: covariance)
    document |= life
    check_mixture_wage(document)
    notes += table_notes + constraints.warnings() + life_notes
    trading, trading_notes = check_trading(
        given.get("costs"), given.get("holdings"), market["assets"], constraints
    )
    document |= trading
    if "estimation" in given:
        document["estimation"] = check_estimation(given["estimation"], market)
    notes += trading_notes + blank_warnings(constraints.blank)
    notes += _percentage_warnings(document) + _drift_warnings(document)
    return CheckedProblem(document, notes, constraints.blank)


def without_estimation(document: Mapping[str, Any]) -> dict[str, Any]:
    """What training and certificates depend on. Two problems are the same if this is."""
    return {key: value for key, value in document.items() if key != "estimation"}


def check_investor(
    horizon: Any, steps: Any, risk_aversion: Any, initial_wealth: Any
) -> dict[str, Any]:
    """The grid and the preferences, which a market written in Python needs too.

    Whether ``initial_wealth`` may be 0 depends on the income, so ``check_life`` decides that.
    """
    years = entries.positive(horizon, "horizon")
    if years > entries.MAX_YEARS:
        raise InputError(f"horizon is in years and at most {entries.MAX_YEARS:g}; got {years:g}.")
    gamma = entries.number(risk_aversion, "risk_aversion")
    if not 1 <= gamma <= MAX_RISK_AVERSION:
        raise InputError(
            f"risk_aversion must be from 1 (log utility) to {MAX_RISK_AVERSION:g}; got {gamma:g}."
        )
    return {
        "horizon": years,
        "steps": entries.whole_number(steps, "steps", 1, MAX_STEPS),
        "risk_aversion": gamma,
        "initial_wealth": entries.number(initial_wealth, "initial_wealth"),
    }


def _percentage_warnings(document: dict[str, Any]) -> list[str]:
    market, limits = document["market"], document["constraints"]
    sections = gaussian_sections(market)
    suspects = [
        ("market.rate", [market["rate"]], 0.3),
        ("market.premium", [value for own in sections for value in own["premium"]], 0.9),
        ("market.volatility", [value for own in sections for value in own["volatility"]], 2.0),
        *_limit_figures(limits, "constraints"),
    ]
    for date, change in limits.get("changes", {}).items():
        stated = {key: value for key, value in change.items() if value is not None}
        suspects += _limit_figures(stated, f"constraints.changes.{date}")
    largest = [(key, max(values, key=abs, default=0.0), usual) for key, values, usual in suspects]
    return [
        f"{key} has {value:g}, which looks like a percentage. Figures are decimals: "
        f"write {value / 100:g} for {value:g}%."
        for key, value, usual in largest
        if abs(value) > usual
    ]


def _limit_figures(limits: dict[str, Any], where: str) -> list[tuple[str, list[float], float]]:
    """Each key of a set of limits, its figures, and the largest that is usual as a decimal."""
    figures = []
    for key, usual in _USUAL_LIMITS.items():
        value = limits.get(key, 0.0)
        values = list(value.values()) if isinstance(value, dict) else [value]
        figures.append((f"{where}.{key}", values, usual))
    for label, row in limits.get("linear", {}).items():
        usual = 4.9 * max(abs(weight) for weight in row["weights"].values())
        figures += [
            (f"{where}.linear.{label}.{side}", [row.get(side, 0.0)], usual)
            for side in ("min", "max")
        ]
    return figures


def _drift_warnings(document: dict[str, Any]) -> list[str]:
    step = document["horizon"] / document["steps"]
    warnings = []
    for predictor in document["market"]["predictors"]:
        speed, name = predictor["mean_reversion"], predictor["name"]
        if (size := abs(predictor.get("rate_slope", 0.0)) * predictor["volatility"]) > 0.1:
            warnings.append(
                f"rate_slope of {name} gives the rate a volatility of {size:.0%} a year. The rate "
                "is a decimal, so a yield in percent takes a rate_slope of 0.01."
            )
        if speed <= 0:
            warnings.append(f"mean_reversion of {name} is {speed:g}: it does not revert to a mean.")
        elif speed * step > 1:
            warnings.append(
                f"mean_reversion of {name} overshoots the mean within one step; use more steps."
            )
    return warnings
