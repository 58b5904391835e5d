"""Seeded synthetic markets of any size, for studies, benchmarks and tests."""

from typing import Any

import numpy as np


def synthetic_problem(
    assets: int, predictors: int = 0, seed: int = 0, position_limit: float | None = None
) -> dict[str, Any]:
    """A one-year, long-only problem without borrowing, as a problem file's content.

    Returns follow a three-factor model, with volatilities of 16% to 26% and premia of 1% to 5%.
    A ``position_limit`` also brings a limit on each of ten groups of assets.
    """
    random = np.random.default_rng([seed, assets, predictors])
    names = [f"a{index:03d}" for index in range(assets)]
    factors = random.normal([0.55, 0.0, 0.0], [0.1, 0.2, 0.2], (assets, 3))
    covariance = factors @ factors.T + 0.6 * np.eye(assets)
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread)
    spanned = np.linalg.qr(random.normal(size=(max(assets, predictors),) * 2))[0]
    spanned = 0.35 * spanned[:predictors, :assets] @ np.linalg.cholesky(correlation).T
    constraints: dict[str, Any] = {"min_weight": 0.0, "max_total": 1.0}
    if position_limit is not None:
        constraints["max_weight"] = position_limit
        constraints["linear"] = {
            f"group{group}": {"weights": dict.fromkeys(names[group::10], 1.0), "max": 0.2}
            for group in range(min(10, assets))
        }
    return {
        "horizon": 1.0,
        "steps": 30 if predictors else 20,
        "risk_aversion": 3.0,
        "market": {
            "rate": 0.02,
            "assets": names,
            "premium": random.uniform(0.01, 0.05, assets).tolist(),
            "volatility": random.uniform(0.16, 0.26, assets).tolist(),
            "correlation": correlation.tolist(),
            "predictors": [
                {
                    "name": f"s{index}",
                    "mean_reversion": random.uniform(0.8, 1.5),
                    "volatility": random.uniform(0.25, 0.35),
                    "correlation": spanned[index].tolist(),
                    "slope": random.normal(0, 0.05 / np.sqrt(predictors), assets).tolist(),
                    "saturation": 0.3,
                }
                for index in range(predictors)
            ],
        },
        "constraints": constraints,
    }
