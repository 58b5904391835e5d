"""The markets on which users' rules are judged."""

from typing import Any

from samegrid.model.problem import Problem


def _stock(rate: float, premium: float, volatility: float, /, **signal: Any) -> dict[str, Any]:
    market = {"rate": rate, "assets": ["stock"], "premium": [premium], "volatility": [volatility]}
    return market | {"predictors": [{"name": "signal", **signal}] if signal else []}


def _signal(reversion: float, volatility: float, correlation: float) -> dict[str, Any]:
    return {"mean_reversion": reversion, "volatility": volatility, "correlation": [correlation]}


_LONG_ONLY = {"min_weight": 0, "max_weight": 1}
_THREE_ASSETS = {
    "rate": 0.02,
    "assets": ["stocks", "bonds", "gold"],
    "premium": [0.05, 0.012, 0.01],
    "volatility": [0.17, 0.07, 0.15],
    "correlation": [[1, 0.1, 0], [0.1, 1, 0.2], [0, 0.2, 1]],
}
# Years, dates, risk aversion, the market and the limits.
_MARKETS: dict[str, tuple[float, int, float, dict[str, Any], dict[str, Any]]] = {
    "cautious": (20, 40, 10, _stock(0, 0.05, 0.2), {"min_weight": 0, "max_weight": 2}),
    "unlimited": (2, 24, 3, _stock(0.02, 0.06, 0.2), {}),
    "three_assets": (5, 20, 5, _THREE_ASSETS, {"min_weight": 0, "max_total": 1}),
    "quick_signal": (
        1, 12, 4, _stock(0.02, 0.05, 0.2, **_signal(1.0, 0.3, -0.5), slope=[0.08]), _LONG_ONLY,
    ),
    "slow_signal": (
        10, 20, 6, _stock(0.01, 0.05, 0.18, **_signal(0.15, 0.15, -0.8), slope=[0.04]),
        {"min_weight": -0.5, "max_weight": 1.5},
    ),
    "mostly_cash": (
        1, 12, 3, _stock(0.02, 0.02, 0.2, **_signal(0.2, 0.1, -0.5), slope=[0.1], start=-0.55),
        _LONG_ONLY,
    ),
}  # fmt: skip
RULE_MARKETS = tuple(_MARKETS)


def rule_market(name: str) -> Problem:
    keys = ("horizon", "steps", "risk_aversion", "market", "constraints")
    return Problem.from_document(dict(zip(keys, _MARKETS[name], strict=True)))
