"""Estimation error with momentum signals: ``python -m benchmarks.momentum INDUSTRIES RATES``.

The files are French's ten industries, and one with the bill rate. The figures are what the myopic
rule loses in one-step growth, in the markets that ``stress`` would draw. They are not certified.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd

import samegrid
from samegrid.files.remarks import Remarks
from samegrid.history import FitRequest, fit_history
from samegrid.history.sample import read_sample
from samegrid.model.parameters import MarketParameters
from samegrid.model.redrawing import PriorKnowledge, posterior_draws
from samegrid.model.regressors import regressors
from verify.estimation.one_step import MyopicRule

DRAWS = 1024
TIES = {f"momentum_{asset}": asset for asset in ("NoDur", "Enrgy", "HiTec", "Utils")}
LIMITS: dict[str, dict[str, Any]] = {
    "free": {},
    "tied": {"tie": TIES},
    "tied and positive": {"tie": TIES, "sign": dict.fromkeys(TIES, "+")},
}


def losses(document: dict[str, Any]) -> np.ndarray:
    market, record = document["market"], document["estimation"]
    fitted, known = MarketParameters.of(market), PriorKnowledge.of(market, record)
    sample, random = regressors(market, record), np.random.default_rng(0)
    drawn = posterior_draws(fitted, sample, record, random, DRAWS, False, known)[0]
    problem = samegrid.Problem.from_document(document)
    return MyopicRule(problem).losses(fitted[None], drawn, np.array([problem.market.start]))


def main(industries: str, rates: str) -> None:
    assets = list(TIES.values())
    sample = read_sample(FitRequest(industries, assets, side=rates), Remarks())
    excess = pd.DataFrame(sample.excess_returns, sample.ends, assets)
    history = excess.join(excess.rolling(12).sum().add_prefix("momentum_"))
    for first in ("1952-01", "2003-01"):
        for name, limits in LIMITS.items():
            options = {"kind": "log", "rate": 0.0, "predictors": list(TIES), "first": first}
            document = fit_history(history, **options, **limits).document
            long_only, free = losses(document), losses(document | {"constraints": {}})
            print(f"| {first} | {name} | {np.median(long_only):.0f} | {np.median(free):.0f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
