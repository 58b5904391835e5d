"""The oldest format that can hold a problem. Files are marked with it, so that a release which
cannot read them says so, and one that can still does."""

from collections.abc import Mapping
from typing import Any

NEWEST_FORMAT = 2

_FORMAT_1_KEYS = {
    "": "horizon steps risk_aversion initial_wealth market constraints costs holdings estimation",
    "market": "rate assets premium volatility correlation predictors predictor_correlation "
    "correlation_repaired_by",
    "predictor": "name mean start mean_reversion volatility correlation slope saturation",
    "constraints": "min_weight max_weight benchmark max_active_weight min_total max_total linear "
    "max_gross max_tracking_error max_volatility",
    "costs": "proportional liquidate",
    "estimation": "years periods_per_year source sample shrunk warnings predictors "
    "predictor_means predictor_covariance",
}


def format_of(document: Mapping[str, Any]) -> int:
    """Of a checked problem."""
    sections = [(name, document.get(name, ())) for name in ("constraints", "costs", "estimation")]
    sections.append(("", document))
    if "python" not in (market := document["market"]):
        sections += [("market", market), *(("predictor", own) for own in market["predictors"])]
    older = all(set(section) <= set(_FORMAT_1_KEYS[name].split()) for name, section in sections)
    return 1 if older else 2
