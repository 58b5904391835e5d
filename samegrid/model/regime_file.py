"""The schema of a ``market`` section with hidden regimes. docs/markets.md has the model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.model.market_file import check_market

MAX_REGIMES = 4
MAX_SWITCHES = 1000.0  # a year
CHANCE_PREFIX = "regime."
_OWN = "premium", "volatility", "correlation", "covariance"
_OWN_OF_A_PREDICTOR = "volatility", "correlation", "slope"
_SHARED = "predictors", "predictor_correlation", "repair_correlation"
_ROUNDING = 2e-3
_LEAST_EIGENVALUE = 1e-6


def check_regimes(content: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The section with every default filled in, and warnings."""
    for key in _OWN:
        if key in content:
            raise InputError(f"market has both regimes and {key}. Give each regime its own {key}.")
    optional = ["transitions", "start", "regime_order", *_SHARED]
    given = entries.section(content, "market", ["rate", "assets", "regimes"], optional)
    stated = _in_order(given)
    names, regimes, notes = list(stated), {}, []
    for name, regime in stated.items():
        key = f"market.regimes.{name}"
        own = entries.section(
            regime, key, ["premium"], [*_OWN[1:], *_SHARED[:2], "correlation_repaired_by"]
        )
        try:
            regimes[name], own_notes = check_market(_as_one_market(given, own))
        except InputError as error:
            raise InputError(f"in {key}: {error}") from None
        _require_hidden(regimes[name], key)
        notes += [f"In {key}: {note}" for note in own_notes]

    first = regimes[names[0]]
    listed = [predictor["name"] for predictor in first["predictors"]]
    entries.distinct([*listed, *(CHANCE_PREFIX + name for name in names)], "market.predictors")
    market = {key: first[key] for key in ("rate", "assets", *_SHARED[:2])}
    market["regimes"] = {name: _own_part(regime, first) for name, regime in regimes.items()}
    market["regime_order"] = names  # a stored mapping may lose its order
    market["transitions"] = _transitions(given, names)
    rates = switching_rates(market)
    market["start"] = _start(given["start"], names) if "start" in given else _long_run(rates, names)
    _require_reached(market["start"], rates, names)
    return market, notes


def regime_sections(market: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each regime of a checked section, as the section of a Gaussian market."""
    return [_as_one_market(market, market["regimes"][name]) for name in market["regime_order"]]


def switching_rates(market: Mapping[str, Any]) -> np.ndarray:
    """The chain's generator Q: switches a year, from a row's regime to a column's."""
    names, stated = market["regime_order"], market["transitions"]
    rates = np.array([[stated[start].get(end, 0.0) for end in names] for start in names])
    return rates - np.diag(rates.sum(1))


def _in_order(given: Mapping[str, Any]) -> dict[str, Any]:
    stated = given["regimes"]
    if not isinstance(stated, Mapping):
        raise InputError(
            "market.regimes must map each regime's name to its premium and volatility; got "
            f"{entries.describe(stated)}."
        )
    if not 1 <= len(stated) <= MAX_REGIMES:
        raise InputError(f"market.regimes has {len(stated)}; the limits are 1 to {MAX_REGIMES}.")
    names = [entries.name(name, "each name in market.regimes") for name in stated]
    entries.distinct(names, "market.regimes")
    order = given.get("regime_order", names)
    if not isinstance(order, list | tuple) or sorted(map(str, order)) != sorted(names):
        raise InputError(f"market.regime_order must list {', '.join(names)}, each once.")
    regimes = dict(zip(names, stated.values(), strict=True))
    return {str(name): regimes[str(name)] for name in order}


def _as_one_market(shared: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    market = {key: shared[key] for key in ("rate", "assets", *_SHARED) if key in shared}
    market |= {key: value for key, value in own.items() if key != "predictors"}
    listed = shared.get("predictors", [])
    if "predictors" in own and isinstance(listed, list | tuple):
        names = [str(entry.get("name")) if isinstance(entry, Mapping) else "" for entry in listed]
        changes = entries.section(own["predictors"], "predictors", optional=names)
        market["predictors"] = [
            entry | entries.section(changes[name], f"predictors.{name}", (), _OWN_OF_A_PREDICTOR)
            if name in changes
            else entry
            for name, entry in zip(names, listed, strict=True)
        ]
    return market


def _own_part(regime: Mapping[str, Any], first: Mapping[str, Any]) -> dict[str, Any]:
    """What a regime states for itself. The section's predictors are those of the first."""
    own = {key: regime[key] for key in (*_OWN, "correlation_repaired_by") if key in regime}
    if regime["predictor_correlation"] != first["predictor_correlation"]:
        own["predictor_correlation"] = regime["predictor_correlation"]
    changes = {
        entry["name"]: {key: entry[key] for key in _OWN_OF_A_PREDICTOR}
        for entry, shared in zip(regime["predictors"], first["predictors"], strict=True)
        if entry != shared
    }
    return own | ({"predictors": changes} if changes else {})


def _require_hidden(regime: Mapping[str, Any], key: str) -> None:
    """The filter needs a density for the returns and the predictors together."""
    if not regime["predictors"]:
        return
    cross = np.array([predictor["correlation"] for predictor in regime["predictors"]])
    explained = cross @ np.linalg.solve(regime["correlation"], cross.T)
    if np.linalg.eigvalsh(regime["predictor_correlation"] - explained)[0] < _LEAST_EIGENVALUE:
        raise InputError(
            f"in {key} the returns explain a predictor's moves entirely, which would give the "
            "regime away. Shrink that predictor's correlations a little."
        )


def _by_regime(content: Any, key: str, names: Sequence[str]) -> dict[str, Any]:
    if not isinstance(content, Mapping):
        raise InputError(f"{key} must be a mapping by regime; got {entries.describe(content)}.")
    for name in map(str, content):
        if name not in names:
            raise InputError(f"{key} names the unknown regime {name!r}. {suggestion(name, names)}")
    return {str(name): value for name, value in content.items() if not entries.is_absent(value)}


def _transitions(given: Mapping[str, Any], names: Sequence[str]) -> dict[str, dict[str, float]]:
    meaning = "A figure is switches a year: 2 for a regime that lasts half a year on average."
    if "transitions" not in given and len(names) > 1:
        raise InputError(
            f"market.transitions is missing. Add it, as in {names[0]}: {{{names[1]}: 2}}. {meaning}"
        )
    rows, checked = _by_regime(given.get("transitions", {}), "market.transitions", names), {}
    for start in names:
        key = f"market.transitions.{start}"
        row = _by_regime(rows.get(start, {}), key, names)
        if start in row:
            raise InputError(f"{key} names {start} itself, as a table of chances would. {meaning}")
        checked[start] = {
            end: entries.number(row[end], f"{key}.{end}") for end in names if end in row
        }
        for end, rate in checked[start].items():
            if not 0 <= rate <= MAX_SWITCHES:
                raise InputError(
                    f"{key}.{end} must be from 0 to {MAX_SWITCHES:g}; got {rate:g}. {meaning}"
                )
    return checked


def _start(content: Any, names: Sequence[str]) -> dict[str, float]:
    stated = _by_regime(content, "market.start", names)
    chances = {name: entries.number(stated.get(name, 0), f"market.start.{name}") for name in names}
    for name, chance in chances.items():
        if chance < 0:
            raise InputError(f"market.start.{name} is {chance:g}, and no chance is negative.")
    total = sum(chances.values())
    if abs(total - 1) > _ROUNDING:
        fix = "Write decimals: 0.6 for 60%." if total > 50 else "A regime left out has none."
        raise InputError(f"the chances in market.start add up to {total:.6g}, not to 1. {fix}")
    return chances if abs(total - 1) < 1e-12 else {name: p / total for name, p in chances.items()}


def _long_run(rates: np.ndarray, names: Sequence[str]) -> dict[str, float]:
    if not _leads_to(rates).all():
        raise InputError(
            "market.start is missing, and since some regime never leads to some other, the "
            "long-run chances cannot stand in for it. Give the chances for the first step."
        )
    chances = np.linalg.solve(rates.T + 1, np.ones(len(names))).clip(min=0)
    return dict(zip(names, (chances / chances.sum()).tolist(), strict=True))


def _require_reached(start: Mapping[str, float], rates: np.ndarray, names: Sequence[str]) -> None:
    reached = np.array([start[name] > 0 for name in names]) @ _leads_to(rates)
    for index in np.flatnonzero(~reached).tolist():
        raise InputError(
            f"the regime {names[index]} is never reached: it has no chance in market.start, and "
            "market.transitions has no way to it from those that have. Add one, or remove it."
        )


def _leads_to(rates: np.ndarray) -> np.ndarray:
    return np.linalg.matrix_power((rates > 0) + np.eye(len(rates)), len(rates)) > 0
