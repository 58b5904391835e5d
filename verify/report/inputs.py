"""What was declared: the market's figures with their standard errors, and each limit's members."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from samegrid.model.checksums import changed_figures
from samegrid.model.estimation import describe_sample
from samegrid.model.problem import Problem
from samegrid.model.redrawing import standard_errors
from verify.report.labels import counted


@dataclass(frozen=True)
class InputFigure:
    value: float
    error: float | None
    changed: bool  # by the user, since it was estimated


@dataclass(frozen=True)
class AssetInputs:
    name: str
    premium: InputFigure
    volatility: InputFigure
    slopes: list[InputFigure]
    costs: tuple[float, float] | None  # of a purchase and of a sale


@dataclass(frozen=True)
class MarketInputs:
    rate: float
    assets: list[AssetInputs]
    predictors: list[tuple[Mapping[str, Any], dict[str, InputFigure]]]  # with its estimates
    sample: str | None
    record: Mapping[str, Any]
    changed: set[str]  # the kinds of figure of which the user changed some


def market_inputs(problem: Problem) -> MarketInputs | None:
    """None unless the market is one Gaussian market from a problem file."""
    if (form := problem.market.factor_form()) is None:
        return None
    market, record = form.document, dict(problem.estimation or {})
    errors = standard_errors(market, record) if record else {}
    changed = changed_figures(market, record)

    def figure(kind: str, value: float, *index: int) -> InputFigure:
        own = (kind, index) in changed
        error = float(errors[kind][index]) if kind in errors and not own else None
        return InputFigure(value, error, own)

    assets = [
        AssetInputs(
            name,
            figure("premium", market["premium"][i], i),
            figure("volatility", market["volatility"][i], i),
            [figure("slope", p["slope"][i], j, i) for j, p in enumerate(market["predictors"])],
            (problem.costs.buying[i], problem.costs.selling[i]) if problem.costs else None,
        )
        for i, name in enumerate(form.assets)
    ]
    predictors = [
        (
            entry,
            {
                "mean": figure("predictor_mean", entry["mean"], j),
                "mean_reversion": figure("mean_reversion", entry["mean_reversion"], j),
                "volatility": figure("predictor_volatility", entry["volatility"], j),
            },
        )
        for j, entry in enumerate(market["predictors"])
    ]
    sample = describe_sample(record) if record else None
    return MarketInputs(form.rate, assets, predictors, sample, record, {key[0] for key in changed})


def mandates(problem: Problem) -> dict[str, list[tuple[str, str, str]]]:
    """Each set of limits, under the date from which it holds."""
    stated = problem.constraints.as_stated(problem.market.assets)
    word = "year" if problem.age is None else "age"
    return {
        f"From {word} {date}" if date else "From today": mandate(problem, limits.document)
        for date, limits in stated.items()
    }


def mandate(problem: Problem, limits: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Each declared limit: its name, its rule and its members."""
    assets, rows = problem.market.assets, []

    def members(names: list[str]) -> str:
        everything = len(names) == len(assets) > 1
        return f"all {counted(len(names), 'asset')}" if everything else ", ".join(names)

    for key, label, relation in (
        ("min_weight", "Each weight", "≥"),
        ("max_weight", "Each weight", "≤"),
        ("max_active_weight", "Each weight, from the benchmark", "within"),
    ):
        by_limit: dict[float, list[str]] = {}
        for asset, limit in _by_asset(limits.get(key, {}), problem).items():
            by_limit.setdefault(limit, []).append(asset)
        rows += [
            (label, f"{relation} {_percent(limit)}", members(names))
            for limit, names in by_limit.items()
        ]
    for key, label, relation in (
        ("min_total", "total", "≥"),
        ("max_total", "total", "≤"),
        ("max_gross", "gross exposure", "≤"),
        ("max_tracking_error", "tracking error", "≤"),
        ("max_volatility", "volatility", "≤"),
    ):
        if key in limits:
            rows.append((label, f"{relation} {_percent(limits[key])}", members(list(assets))))
    for label, row in limits.get("linear", {}).items():
        weights = {asset: weight for asset, weight in row["weights"].items() if weight}
        plain = set(weights.values()) == {1}
        rule = ", ".join(
            f"{relation} {_percent(row[side]) if plain else format(row[side], 'zg')}"
            for side, relation in (("min", "≥"), ("max", "≤"))
            if side in row
        )
        terms = [asset if plain else f"{weight:g} × {asset}" for asset, weight in weights.items()]
        rows.append((label, rule, ", ".join(terms)))
    if "benchmark" in limits:
        held = _by_asset(limits["benchmark"], problem).items()
        rows.append(("benchmark", "", ", ".join(f"{a} {_percent(w)}" for a, w in held if w)))
    return rows


def _by_asset(value: Any, problem: Problem) -> Mapping[str, float]:
    if isinstance(value, Mapping):
        return value
    return dict(zip(problem.market.assets, value, strict=True))


def _percent(value: float) -> str:
    return f"{100 * value:z.4g}%"
