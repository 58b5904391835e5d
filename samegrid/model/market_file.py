"""The schema of a Gaussian ``market`` section."""

from typing import Any

import numpy as np

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.model.correlation import correlation_of, nearest_correlation

MAX_ASSETS = 500
MAX_PREDICTORS = 10
REPAIR_ADVICE = (
    "To use the nearest valid matrix, as for one that was rounded, add repair_correlation: true "
    "under market."
)
_SMALLEST_EIGENVALUE = 1e-10
_REPAIRED = "correlation_repaired_by"
_OPTIONAL = (
    "volatility",
    "correlation",
    "covariance",
    "predictors",
    "predictor_correlation",
    "repair_correlation",
    _REPAIRED,
)


def check_market(content: Any) -> tuple[dict[str, Any], list[str]]:
    """The section with every default filled in, and notes on what was changed in it.

    A covariance becomes volatilities and correlations. A repair leaves its size behind as
    ``correlation_repaired_by``, so that every later reader of the problem is told of it.
    """
    given = entries.section(content, "market", ["rate", "assets", "premium"], _OPTIONAL)
    assets = check_assets(given["assets"])
    volatility, correlation = _risk(given, assets)
    listed = _listed(given.get("predictors", []), "market.predictors", 0, MAX_PREDICTORS)
    predictors = [
        _predictor(entry, f"market.predictors[{i}]", len(assets)) for i, entry in enumerate(listed)
    ]
    names = [predictor["name"] for predictor in predictors]
    entries.distinct(names, "market.predictors")
    market = {
        "rate": entries.number(given["rate"], "market.rate"),
        "assets": assets,
        "premium": entries.numbers(given["premium"], "market.premium", len(assets), "asset"),
        "volatility": volatility,
        "correlation": correlation.tolist(),
        "predictors": predictors,
        "predictor_correlation": _correlation(given, "predictor_correlation", names).tolist(),
    }
    if _REPAIRED in given:
        market[_REPAIRED] = entries.positive(given[_REPAIRED], f"market.{_REPAIRED}")
    may_repair = entries.flag(given.get("repair_correlation", False), "market.repair_correlation")
    where = ""
    if fault := _indefinite(market, "covariance" if "covariance" in given else "correlation"):
        if not may_repair:
            raise InputError(f"{fault} {REPAIR_ADVICE}")
        where = _repair(market)
    if _REPAIRED not in market:
        return market, []
    return market, [
        "The correlations as given were not positive definite, and the nearest valid matrix is "
        f"used. The largest change is {market[_REPAIRED]:.2g}{where}."
        + " That is more than rounding explains: check the matrix."
        * (market[_REPAIRED] > 0.02)
    ]


def check_assets(content: Any) -> list[str]:
    listed = _listed(content, "market.assets", 1, MAX_ASSETS)
    assets = [entries.name(asset, f"market.assets[{i}]") for i, asset in enumerate(listed)]
    entries.distinct(assets, "market.assets")
    return assets


def _risk(given: dict[str, Any], assets: list[str]) -> tuple[list[float], np.ndarray]:
    """The volatilities and correlations, as such or from a covariance."""
    if "covariance" not in given:
        if "volatility" not in given:
            raise InputError("market.volatility is missing. Add it, or market.covariance.")
        volatility = entries.numbers(given["volatility"], "market.volatility", len(assets), "asset")
        for asset, value in zip(assets, volatility, strict=True):
            entries.positive(value, f"market.volatility of {asset}")
        return volatility, _correlation(given, "correlation", assets)
    if twice := [key for key in ("volatility", "correlation") if key in given]:
        raise InputError(f"market has both covariance and {' and '.join(twice)}. Keep one form.")
    covariance = _square(given["covariance"], "covariance", len(assets))
    for asset, variance in zip(assets, covariance.diagonal(), strict=True):
        entries.positive(variance, f"market.covariance of {asset} with itself")
    correlation = correlation_of(covariance)
    rules = {
        "be symmetric": np.abs(correlation - correlation.T) > 1e-6,
        "stay within the product of two volatilities": np.abs(correlation) > 1.01,
    }
    _enforce(rules, covariance, "covariance", assets)
    return np.sqrt(covariance.diagonal()).tolist(), (correlation + correlation.T) / 2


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
        ["name", "mean_reversion", "volatility", "correlation"],
        ["slope", "mean", "start", "saturation", "rate_slope"],
    )
    if "slope" not in given and "rate_slope" not in given:
        raise InputError(f"{key}.slope is missing. Add it, or a rate_slope.")
    slopes = given.get("slope", [0.0] * assets)
    mean = entries.number(given.get("mean", 0.0), f"{key}.mean")
    predictor = {
        "name": entries.name(given["name"], f"{key}.name"),
        "mean": mean,
        "start": entries.number(given.get("start", mean), f"{key}.start"),
        "mean_reversion": entries.number(given["mean_reversion"], f"{key}.mean_reversion"),
        "volatility": entries.positive(given["volatility"], f"{key}.volatility"),
        "correlation": entries.numbers(given["correlation"], f"{key}.correlation", assets, "asset"),
        "slope": entries.numbers(slopes, f"{key}.slope", assets, "asset"),
    }
    if "saturation" in given:
        predictor["saturation"] = entries.positive(given["saturation"], f"{key}.saturation")
    if rate_slope := entries.number(given.get("rate_slope", 0.0), f"{key}.rate_slope"):
        predictor["rate_slope"] = rate_slope
    return predictor


def _square(rows: Any, key: str, size: int) -> np.ndarray:
    each = "predictor" if key.startswith("predictor") else "asset"
    if not isinstance(rows, list | tuple) or len(rows) != size:
        raise InputError(
            f"market.{key} must have {size} rows, one for each {each}; "
            f"got {entries.describe(rows)}."
        )
    numbers = [entries.numbers(row, f"market.{key}[{i}]", size, each) for i, row in enumerate(rows)]
    return np.array(numbers).reshape(size, size)


def _correlation(given: dict[str, Any], key: str, labels: list[str]) -> np.ndarray:
    if key not in given:
        return np.eye(len(labels))
    matrix = _square(given[key], key, len(labels))
    rules = {
        "have 1 on its diagonal": np.diag(np.abs(np.diag(matrix) - 1) > 1e-9),
        "lie between -1 and 1": np.abs(matrix) > 1 + 1e-9,
        "be symmetric": np.abs(matrix - matrix.T) > 1e-9,
    }
    _enforce(rules, matrix, key, labels)
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    return matrix


def _enforce(rules: dict[str, np.ndarray], matrix: np.ndarray, key: str, labels: list[str]) -> None:
    for rule, broken in rules.items():
        for i, j in np.argwhere(broken)[:1]:
            raise InputError(
                f"market.{key} must {rule}; the entry for {labels[i]} and {labels[j]} is "
                f"{matrix[i, j]:g}."
            )


def _indefinite(market: dict[str, Any], key: str) -> str | None:
    """Why no shocks can have these correlations, if that is so."""
    names = [predictor["name"] for predictor in market["predictors"]]
    for stated, matrix, labels, each in (
        (key, market["correlation"], market["assets"], "asset"),
        ("predictor_correlation", market["predictor_correlation"], names, "predictor"),
    ):
        if not labels:
            return None
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < _SMALLEST_EIGENVALUE:
            involved = [labels[i] for i in np.argsort(-np.abs(vectors[:, 0]))[:3]]
            return (
                f"market.{stated} is not positive definite (smallest eigenvalue {values[0]:.3g}), "
                f"chiefly through {', '.join(involved)}. Correct it, or drop a redundant {each}."
            )
    # A predictor may be fully spanned by returns, but not more than fully.
    cross = np.array([predictor["correlation"] for predictor in market["predictors"]])
    explained = cross @ np.linalg.solve(np.array(market["correlation"]), cross.T)
    values, vectors = np.linalg.eigh(np.array(market["predictor_correlation"]) - explained)
    if values[0] >= -_SMALLEST_EIGENVALUE:
        return None
    index = int(np.abs(vectors[:, 0]).argmax())
    return (
        f"market.predictors[{index}].correlation ({names[index]}): the joint correlation matrix of "
        f"assets and predictors is not positive definite. Shrink these correlations, or correct "
        f"market.{key} or market.predictor_correlation."
    )


def _repair(market: dict[str, Any]) -> str:
    """Repair the joint matrix of assets and predictors in place; say where it changed most."""
    predictors, count = market["predictors"], len(market["assets"])
    cross = np.array([predictor["correlation"] for predictor in predictors]).reshape(-1, count)
    among = np.reshape(market["predictor_correlation"], (len(predictors), len(predictors)))
    given = np.block([[np.array(market["correlation"]), cross.T], [cross, among]])
    repaired = nearest_correlation(given)
    market["correlation"] = repaired[:count, :count].tolist()
    market["predictor_correlation"] = repaired[count:, count:].tolist()
    for predictor, row in zip(predictors, repaired[count:, :count], strict=True):
        predictor["correlation"] = row.tolist()
    change = np.abs(repaired - given)
    market[_REPAIRED] = float(f"{change.max():.3g}")
    i, j = np.unravel_index(change.argmax(), change.shape)
    labels = [*market["assets"], *(predictor["name"] for predictor in predictors)]
    return f", for {labels[i]} and {labels[j]}: from {given[i, j]:.4g} to {repaired[i, j]:.4g}"
