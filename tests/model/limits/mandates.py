"""Small problems in which each limit binds at some states and is slack at others."""

from pathlib import Path

import torch

from samegrid import Coefficients, Market, Problem

CASES = Path(__file__).parent / "cases"
ASSETS = ["A", "B", "C"]
BENCHMARK = {"benchmark": [0.4, 0.3, 0.2]}
MANDATES = {
    "gross": {"max_total": 1, "max_gross": 1.3},
    "active": BENCHMARK | {"min_weight": 0, "max_active_weight": 0.25},
    "tracking": BENCHMARK | {"max_total": 1, "max_tracking_error": 0.08},
    "volatility": {"max_volatility": 0.12},
    "together": BENCHMARK
    | {"max_total": 0.9, "max_gross": 0.95, "max_active_weight": 0.45}
    | {"max_tracking_error": 0.075, "max_volatility": 0.125},
}


def predictable(limits, **changes):
    signal = {"name": "signal", "mean_reversion": 0.5, "volatility": 0.5, "start": 0.7}
    market = {
        "rate": 0.02,
        "assets": ASSETS,
        "premium": [0.06, 0.03, 0.005],
        "volatility": [0.2, 0.17, 0.15],
        "correlation": [[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]],
        "predictors": [signal | {"correlation": [-0.6, -0.2, 0.1], "slope": [0.06, 0.01, -0.04]}],
    }
    investor = {"horizon": 1, "steps": 4, "risk_aversion": 3}
    return Problem.from_document(investor | {"market": market, "constraints": limits} | changes)


class MovingCovariance(Market):
    """Two assets, the first of which grows more volatile with fear."""

    assets, predictors, start = ("A", "B"), ("fear",), (0.0,)

    def coefficients(self, time, predictors):
        loadings = predictors.new_tensor([[0.2, 0.0], [0.05, 0.12]]).repeat(len(time), 1, 1)
        loadings[:, 0, 0] *= torch.exp(0.5 * torch.tanh(predictors[:, 0]))
        return Coefficients(
            rate=0.02 + 0 * time,
            premium=predictors.new_tensor([0.06, 0.01])
            + predictors * predictors.new_tensor([0.1, 0]),
            loadings=loadings,
            drift=-predictors,
            traded=predictors.new_tensor([[-0.2, 0.0]]),
            orthogonal=predictors.new_tensor([[0.3]]),
        )
