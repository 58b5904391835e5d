"""The schema of a problem file's ``market`` section."""

from typing import Any

import numpy as np

from samegrid.errors import InputError
from samegrid.files import entries

MAX_ASSETS = 500
MAX_PREDICTORS = 10
_SMALLEST_EIGENVALUE = 1e-10


def check_market(content: Any) -> tuple[dict[str, Any], list[str]]:
    """The section with every default filled in, and notes on what was changed in it."""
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
    return market, []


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
