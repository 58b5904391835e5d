"""The coverage of certificates with regimes or scenarios, some of which have a rare crash."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from samegrid.model.problem import Problem
from samegrid_workflows.studies.bracket_coverage import BracketCases
from samegrid_workflows.studies.context import bundled
from verify.baselines.policies import equal_weights, holding, myopic

_LONG_ONLY = {"min_weight": 0.0, "max_total": 1.0}
_RARE_CRISIS = {
    "assets": ["stocks"],
    "regimes": {
        "calm": {"premium": [0.08], "volatility": [0.14]},
        "crisis": {"premium": [-0.9], "volatility": [0.5]},
    },
    "transitions": {"calm": {"crisis": 0.02}, "crisis": {"calm": 2.0}},
}


def _problem(market: dict[str, Any], years: float, steps: int, risk_aversion: float) -> Problem:
    sizes = {"horizon": years, "steps": steps, "risk_aversion": risk_aversion}
    return Problem.from_document(
        sizes | {"market": market | {"rate": 0.02}, "constraints": _LONG_ONLY}
    )


def _table(rows: int, crash: float | None) -> dict[str, Any]:
    """Yearly rows for two assets, with a heavy lower tail, and perhaps one far worse row."""
    generator = np.random.default_rng(0)
    shared = 0.1 * (1 - generator.exponential(size=(rows, 1)))
    returns = shared * [1.0, 0.2] + generator.normal(size=(rows, 2)) * [0.1, 0.06]
    returns += [0.04, 0.012] - returns.mean(0)
    if crash is not None:
        returns[0] = crash, crash / 10
    return {"assets": ["stocks", "bonds"], "scenario_years": 1.0, "scenarios": returns.tolist()}


run = BracketCases(
    {
        "us": lambda: replace(bundled("us_regimes"), horizon=2.0, steps=8),
        "log": lambda: replace(bundled("us_regimes"), horizon=2.0, steps=8, risk_aversion=1.0),
        "crisis": partial(_problem, _RARE_CRISIS, 3.0, 6, 5.0),
        "table": partial(_problem, _table(60, None), 10.0, 10, 6.0),
        "crash": partial(_problem, _table(300, -1.5), 8.0, 8, 5.0),
    },
    {
        "myopic": myopic,
        "sixty": lambda problem: holding(problem, 0.6 * equal_weights(problem)),
        "full": lambda problem: holding(problem, equal_weights(problem)),
    },
).run
