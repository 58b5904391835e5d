"""What regimes and scenario tables share in a problem file. Checking them needs no torch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.model.constraints import FeasibleSet
from samegrid.model.leverage import require_no_leverage
from samegrid.model.limits_file import naming_the_change
from samegrid.model.market_file import check_market
from samegrid.model.regime_file import check_regimes, regime_sections
from samegrid.model.risk_conflicts import check_moving_risk
from samegrid.model.scenario_file import check_scenarios, scenario_covariance

MAX_MIXTURE_STEPS = 1200
MAX_MIXTURE_ASSETS = 50
LEAST_MEETINGS = 100
"""How many of a sample's paths must meet each regime or row, on average, for an upper bound."""


def mixture_key(market: Any) -> str | None:
    """``regimes`` or ``scenarios`` if the ``market`` section has them; None if it is Gaussian."""
    keys = market if isinstance(market, Mapping) else ()
    return next((key for key in ("regimes", "scenarios") if key in keys), None)


def check_any_market(content: Any, step: float) -> tuple[dict[str, Any], list[str]]:
    """A ``market`` section of any form, for steps of that many years, and warnings."""
    key = mixture_key(content)
    if key is None:
        return check_market(content)
    if "regimes" in content and "scenarios" in content:
        raise InputError("market has both regimes and scenarios. Keep one.")
    if isinstance(assets := content.get("assets"), list | tuple):
        _require_at_most(len(assets), MAX_MIXTURE_ASSETS, "assets", key)
    return check_regimes(content) if key == "regimes" else check_scenarios(content, step)


def gaussian_sections(market: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The Gaussian markets that a checked section states: itself, its regimes, or none."""
    key = mixture_key(market)
    return [market] if key is None else [*regime_sections(market)] if key == "regimes" else []


def usual_covariance(market: Mapping[str, Any], step: float) -> np.ndarray:
    """Of the log returns, a year; with regimes, the mean of theirs."""
    if "scenarios" in market:
        return scenario_covariance(np.array(market["scenarios"]), step)
    each = [
        np.outer(own["volatility"], own["volatility"]) * own["correlation"]
        for own in gaussian_sections(market)
    ]
    return np.array(np.mean(each, axis=0))


def check_mixture_scope(
    given: Mapping[str, Any], problem: Mapping[str, Any], limits: FeasibleSet
) -> None:
    """Refuse what no certificate covers here. ``problem`` has the checked grid and market."""
    key = mixture_key(problem["market"])
    if key is None:
        return
    if not entries.is_absent(given.get("costs")):
        raise InputError(
            f"costs cannot be combined with market.{key}: the certificate for costs needs "
            "lognormal returns. Remove one of them."
        )
    if not entries.is_absent(given.get("estimation")):
        raise InputError(
            f"estimation cannot be combined with market.{key}: it describes the errors of a "
            "Gaussian fit. Remove it."
        )
    _require_at_most(problem["steps"], MAX_MIXTURE_STEPS, "steps", key)
    assets = problem["market"]["assets"]
    require_no_leverage(limits, assets, key)
    for date, own in limits.as_stated(assets).items() if key == "regimes" else ():
        with naming_the_change(date):
            check_moving_risk(own, "a market with regimes", advice="")


def check_mixture_wage(problem: Mapping[str, Any]) -> None:
    key = mixture_key(problem["market"])
    correlation = problem.get("wage", {}).get("correlation", ())
    if key and any(correlation.values() if isinstance(correlation, Mapping) else correlation):
        reason = "would tell of the hidden regime" if key == "regimes" else "is not in the table"
        raise InputError(
            f"wage.correlation cannot be combined with market.{key}: a wage that moves with "
            f"returns {reason}. Remove it, and the wage keeps its own risk."
        )


def chance_of_meeting_a_row(rows: int, steps: int) -> float:
    return 1 - (1 - 1 / rows) ** steps


def _require_at_most(count: int, most: int, name: str, key: str) -> None:
    if count > most:
        raise InputError(f"with market.{key} the limit is {most:,} {name}; got {count:,}.")
