"""Short lives that use every key, and their trained runs."""

from functools import cache

from lightning_modules import train
from samegrid import Problem

ONE_ASSET = {"rate": 0.01, "assets": ["stocks"], "premium": [0.045], "volatility": [0.17]}
THREE_ASSETS = {
    "rate": 0.01,
    "assets": ["stocks", "credit", "bonds"],
    "premium": [0.06, 0.025, 0.01],
    "volatility": [0.18, 0.1, 0.05],
    "correlation": [[1, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 1]],
    "predictors": [
        {
            "name": "yield",
            "mean_reversion": 0.2,
            "volatility": 0.2,
            "correlation": [-0.7, -0.3, 0],
            "slope": [0.08, 0.02, 0],
        }
    ],
}
NO_LEVERAGE = {"min_weight": 0, "max_total": 1}
WORKER = {
    "cash_flows": {
        "pay": {"amount": 40000, "until": 62, "follows_wage": True},
        "pension": {"amount": 15000, "from": 62},
    },
    "wage": {"volatility": 0.1, "noise": 0.2, "correlation": {"stocks": 0.3}, "until": 61},
}
RECIPE = {"dual": {"steps": 120, "paths": 64, "width": 16}, "selection_paths": 64}


def short_life(**changes):
    """Four years, of which the first two have no income."""
    document = {
        "horizon": 4.0,
        "steps": 4,
        "risk_aversion": 4.0,
        "initial_wealth": 150000,
        "age": 60,
        "market": ONE_ASSET,
        "constraints": NO_LEVERAGE,
        "cash_flows": {"pension": {"amount": 15000, "from": 62}},
        "spending": {"discount": 0.97, "bequest": {"years": 2, "cushion": 20000}},
        "mortality": {60: 0.05, 61: 0.1, 62: 0.15, 63: 0.2},
    }
    return Problem.from_document(document | changes)


@cache
def capped_run():
    """The cap binds today."""
    return train(short_life(constraints=NO_LEVERAGE | {"max_weight": 0.25}), None, RECIPE)
