"""The problem file's schema. Checking it needs no torch, so a bad file is refused quickly."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.files.plain_yaml import parse_document
from samegrid.files.text import read_text
from samegrid.model.constraints import Polyhedron

MAX_FILE_MB = 16
MAX_ASSETS = 500
MAX_PREDICTORS = 10
MAX_STEPS = 3000
MAX_HORIZON = 100.0
MAX_RISK_AVERSION = 200.0
_SMALLEST_EIGENVALUE = 1e-10


@dataclass(frozen=True)
class CheckedProblem:
    """A problem as primitives with every default filled in, and what looked odd in it."""

    document: dict[str, Any]
    warnings: list[str]


def read_problem_file(path: Path) -> tuple[Any, list[str]]:
    """The file's unchecked content, and warnings about its encoding."""
    text, warnings = read_text(path, MAX_FILE_MB)
    content = parse_document(text, str(path))
    if content == "":
        raise InputError(f"{path} is empty. It needs horizon, steps, risk_aversion and market.")
    return content, warnings


def check_problem(content: Any) -> CheckedProblem:
    """Check every key of a problem. Checking the result again changes nothing."""
    given = entries.section(
        content,
        "",
        ["horizon", "steps", "risk_aversion", "market"],
        ["initial_wealth", "constraints"],
    )
    document = check_investor(
        given["horizon"], given["steps"], given["risk_aversion"], given.get("initial_wealth", 1.0)
    )
    document["market"] = market = _market(given["market"])
    constraints = Polyhedron.from_limits(market["assets"], given.get("constraints", {}))
    document["constraints"] = constraints.document
    blanks = _blank_warnings(given.get("constraints", {}), "constraints")
    return CheckedProblem(
        document, blanks + _percentage_warnings(document) + _drift_warnings(document)
    )


def check_investor(
    horizon: Any, steps: Any, risk_aversion: Any, initial_wealth: Any
) -> dict[str, Any]:
    """The grid and the preferences, which a market written in Python needs too."""
    years = entries.positive(horizon, "horizon")
    if years > MAX_HORIZON:
        raise InputError(f"horizon is in years and at most {MAX_HORIZON:g}; got {years:g}.")
    gamma = entries.number(risk_aversion, "risk_aversion")
    if not 1 < gamma <= MAX_RISK_AVERSION:
        raise InputError(
            f"risk_aversion must be above 1 and at most {MAX_RISK_AVERSION:g}; got {gamma:g}. "
            "For an investor near log utility use 1.05."
        )
    return {
        "horizon": years,
        "steps": entries.whole_number(steps, "steps", 1, MAX_STEPS),
        "risk_aversion": gamma,
        "initial_wealth": entries.positive(initial_wealth, "initial_wealth"),
    }


def _market(content: Any) -> dict[str, Any]:
    given = entries.section(
        content,
        "market",
        ["rate", "assets", "premium", "volatility"],
        ["correlation", "predictors", "predictor_correlation"],
    )
    listed = _listed(given["assets"], "market.assets", 1, MAX_ASSETS)
    assets = [entries.name(asset, f"market.assets[{i}]") for i, asset in enumerate(listed)]
    entries.distinct(assets, "market.assets")
    count = len(assets)
    volatility = entries.numbers(given["volatility"], "market.volatility", count, "asset")
    for asset, value in zip(assets, volatility, strict=True):
        entries.positive(value, f"market.volatility of {asset}")
    listed = _listed(given.get("predictors", []), "market.predictors", 0, MAX_PREDICTORS)
    predictors = [
        _predictor(entry, f"market.predictors[{i}]", count) for i, entry in enumerate(listed)
    ]
    names = [predictor["name"] for predictor in predictors]
    entries.distinct(names, "market.predictors")
    market = {
        "rate": entries.number(given["rate"], "market.rate"),
        "assets": assets,
        "premium": entries.numbers(given["premium"], "market.premium", count, "asset"),
        "volatility": volatility,
        "correlation": _correlation(given, "correlation", assets, "asset"),
        "predictors": predictors,
        "predictor_correlation": _correlation(given, "predictor_correlation", names, "predictor"),
    }
    if predictors:
        _check_joint_correlation(market)
    return market


def _listed(value: Any, key: str, fewest: int, most: int) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise InputError(f"{key} must be a list; got {entries.describe(value)}.")
    if not fewest <= len(value) <= most:
        raise InputError(f"{key} has {len(value)} entries; the limits are {fewest} to {most}.")
    return list(value)


def _predictor(content: Any, key: str, assets: int) -> dict[str, Any]:
    given = entries.section(
        content,
        key,
        ["name", "mean_reversion", "volatility", "correlation", "slope"],
        ["mean", "start", "saturation"],
    )
    mean = entries.number(given.get("mean", 0.0), f"{key}.mean")
    predictor = {
        "name": entries.name(given["name"], f"{key}.name"),
        "mean": mean,
        "start": entries.number(given.get("start", mean), f"{key}.start"),
        "mean_reversion": entries.number(given["mean_reversion"], f"{key}.mean_reversion"),
        "volatility": entries.positive(given["volatility"], f"{key}.volatility"),
        "correlation": entries.numbers(given["correlation"], f"{key}.correlation", assets, "asset"),
        "slope": entries.numbers(given["slope"], f"{key}.slope", assets, "asset"),
    }
    if "saturation" in given:
        predictor["saturation"] = entries.positive(given["saturation"], f"{key}.saturation")
    return predictor


def _correlation(given: dict[str, Any], name: str, labels: list[str], each: str) -> list[Any]:
    key, size = f"market.{name}", len(labels)
    rows = given.get(name, np.eye(size).tolist())
    if not isinstance(rows, list | tuple) or len(rows) != size:
        raise InputError(
            f"{key} must have {size} rows, one for each {each}; got {entries.describe(rows)}."
        )
    if not size:
        return []
    matrix = np.array(
        [entries.numbers(row, f"{key}[{i}]", size, each) for i, row in enumerate(rows)]
    )
    for wrong, rule in (
        (np.diag(np.abs(np.diag(matrix) - 1) > 1e-9), "have 1 on its diagonal"),
        (np.abs(matrix) > 1 + 1e-9, "lie between -1 and 1"),
        (np.abs(matrix - matrix.T) > 1e-9, "be symmetric"),
    ):
        if wrong.any():
            i, j = np.argwhere(wrong)[0]
            raise InputError(
                f"{key} must {rule}; the entry for {labels[i]} and {labels[j]} is {matrix[i, j]:g}."
            )
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < _SMALLEST_EIGENVALUE:
        involved = [labels[i] for i in np.argsort(-np.abs(vectors[:, 0]))[:3]]
        raise InputError(
            f"{key} is not positive definite (smallest eigenvalue {values[0]:.3g}), chiefly "
            f"through {', '.join(involved)}. Shrink the correlations or drop a redundant {each}."
        )
    return list(matrix.tolist())


def _check_joint_correlation(market: dict[str, Any]) -> None:
    """A predictor may be fully spanned by returns, but not more than fully."""
    cross = np.array([predictor["correlation"] for predictor in market["predictors"]])
    explained = cross @ np.linalg.solve(np.array(market["correlation"]), cross.T)
    values, vectors = np.linalg.eigh(np.array(market["predictor_correlation"]) - explained)
    if values[0] < -_SMALLEST_EIGENVALUE:
        index = int(np.abs(vectors[:, 0]).argmax())
        raise InputError(
            f"market.predictors[{index}].correlation ({market['predictors'][index]['name']}): the "
            "joint correlation matrix of assets and predictors is not positive definite. Shrink "
            "these correlations, or correct market.correlation or market.predictor_correlation."
        )


def _blank_warnings(content: Any, key: str) -> list[str]:
    """A limit left blank is more likely forgotten than meant; ``null`` says that it is meant."""
    if isinstance(content, Mapping):
        return [
            w for name, entry in content.items() for w in _blank_warnings(entry, f"{key}.{name}")
        ]
    return [f"{key} has no value, so it limits nothing."] if content == "" else []


def _percentage_warnings(document: dict[str, Any]) -> list[str]:
    market, limits = document["market"], document["constraints"]
    suspects = [
        ("market.rate", [market["rate"]], 0.3),
        ("market.premium", market["premium"], 0.9),
        ("market.volatility", market["volatility"], 2.0),
        *(
            (f"constraints.{k}", limits.get(k, {}).values(), 4.9)
            for k in ("min_weight", "max_weight")
        ),
        *((f"constraints.{k}", [limits.get(k, 0.0)], 9.9) for k in ("min_total", "max_total")),
    ]
    for label, row in limits.get("linear", {}).items():
        usual = 4.9 * max(abs(weight) for weight in row["weights"].values())
        suspects += [
            (f"constraints.linear.{label}.{side}", [row.get(side, 0.0)], usual)
            for side in ("min", "max")
        ]
    largest = [(key, max(values, key=abs, default=0.0), usual) for key, values, usual in suspects]
    return [
        f"{key} has {value:g}, which looks like a percentage. Figures are decimals: "
        f"write {value / 100:g} for {value:g}%."
        for key, value, usual in largest
        if abs(value) > usual
    ]


def _drift_warnings(document: dict[str, Any]) -> list[str]:
    step = document["horizon"] / document["steps"]
    warnings = []
    for predictor in document["market"]["predictors"]:
        speed, name = predictor["mean_reversion"], predictor["name"]
        if speed <= 0:
            warnings.append(f"mean_reversion of {name} is {speed:g}: it does not revert to a mean.")
        elif speed * step > 1:
            warnings.append(
                f"mean_reversion of {name} overshoots the mean within one step; use more steps."
            )
    return warnings
