"""Small problems with regimes or a table of scenarios."""

from functools import cache

import numpy as np

from lightning_modules import train
from samegrid import Problem

LONG_ONLY = {"min_weight": 0, "max_total": 1}
RECIPE = {"dual": {"steps": 80, "paths": 64, "width": 16}, "selection_paths": 64}
WORKING = {
    "initial_wealth": 3,
    "cash_flows": {"pay": {"amount": 1, "follows_wage": True}},
    "wage": {"volatility": 0.1, "noise": 0.1},
    "spending": {"discount": 0.98},
}
TWO_REGIMES = {
    "rate": 0.02,
    "assets": ["stocks"],
    "regimes": {
        "calm": {"premium": [0.09], "volatility": [0.12]},
        "crisis": {"premium": [-0.06], "volatility": [0.28]},
    },
    "transitions": {"calm": {"crisis": 0.4}, "crisis": {"calm": 0.9}},
    "start": {"calm": 0.7, "crisis": 0.3},
}
THREE_REGIMES = {
    "rate": 0.02,
    "assets": ["stocks", "bonds"],
    "regimes": {
        "calm": {"premium": [0.08, 0.01], "volatility": [0.12, 0.05]},
        "rising": {
            "premium": [0.02, -0.01],
            "volatility": [0.16, 0.08],
            "correlation": [[1, 0.4], [0.4, 1]],
            "predictors": {"yield": {"correlation": [-0.3, -0.5], "volatility": 1.2}},
        },
        "crisis": {"premium": [-0.1, 0.03], "covariance": [[0.09, -0.006], [-0.006, 0.0049]]},
    },
    "transitions": {"calm": {"rising": 0.3, "crisis": 0.2}, "rising": {"calm": 0.6, "crisis": 0.3},
                    "crisis": {"calm": 1.5}},
    "predictors": [{"name": "yield", "mean_reversion": 0.4, "volatility": 0.8, "start": 0.3,
                    "correlation": [-0.6, 0.1], "slope": [0.02, 0.004]}],
}  # fmt: skip


def table(rows=40, assets=2, seed=0):
    """Yearly rows with a shared factor whose lower tail is heavy."""
    generator = np.random.default_rng(seed)
    factor = 0.12 * (1 - generator.exponential(size=(rows, 1)))
    returns = factor * np.linspace(1, 0.2, assets) + 0.07 * generator.normal(size=(rows, assets))
    returns += np.linspace(0.04, 0.012, assets) - returns.mean(0)
    names = [f"asset_{i}" for i in range(assets)]
    return {"rate": 0.02, "assets": names, "scenarios": returns.tolist(), "scenario_years": 1}


def problem_in(market, **changes):
    document = {"horizon": 4, "steps": 4, "risk_aversion": 4, "constraints": LONG_ONLY}
    return Problem.from_document(document | {"market": market} | changes)


@cache
def regime_run():
    """The cap binds at some beliefs, and the floor at others."""
    limits = LONG_ONLY | {"max_weight": 0.4}
    market = TWO_REGIMES | {"start": {"calm": 0.9, "crisis": 0.1}}
    problem = problem_in(market, steps=3, horizon=1.5, initial_wealth=250, constraints=limits)
    return train(problem, None, RECIPE)


@cache
def table_run():
    limits = LONG_ONLY | {"max_weight": 0.3}
    return train(problem_in(table(24), steps=2, horizon=2, constraints=limits), None, RECIPE)
