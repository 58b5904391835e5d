"""Seeded random problems, and a market written in Python."""

import numpy as np
import torch

from conf import bundled_problems
from samegrid import Coefficients, Market, Polyhedron, Problem, load_problem
from samegrid.kinds.frictionless.hedge import HedgeDual
from samegrid.runs.recipe import DualRecipe, PolicyRecipe, Recipe

QUICK = Recipe(DualRecipe(steps=60, paths=128), PolicyRecipe(steps=0), selection_paths=256)


def bundled(name, **changes):
    return Problem.from_document(load_problem(bundled_problems()[name]).document() | changes)


def random_limits(random, names):
    """Rows around a known feasible point: equalities, duplicates and open sides among them."""
    inside = random.uniform(0, 1 / len(names), len(names))
    limits = {
        "min_weight": {
            n: w - random.choice([0.1, 0.3])
            for n, w in zip(names, inside, strict=True)
            if random.random() < 0.8
        },
        "max_weight": {
            n: w + random.choice([0.0, 0.2])
            for n, w in zip(names, inside, strict=True)
            if random.random() < 0.6
        },
        "max_total": inside.sum(),
        "linear": {"again": {"weights": [3.0] * len(names), "max": 3 * inside.sum()}},
    }
    if random.random() < 0.4:
        limits["min_total"] = limits["max_total"]
    for index in range(random.integers(3)):
        row = random.normal(size=len(names))
        limits["linear"][f"row{index}"] = {"weights": row.tolist(), "min": row @ inside - 0.05}
    return limits


def random_problem(seed, assets, predictors, steps=4, spanned=False):
    random = np.random.default_rng(seed)
    size = assets + predictors
    root = random.normal(size=(size, size + 2))
    if spanned:
        root[-1] = random.normal(size=assets) @ root[:assets]
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    joint, names = root @ root.T, [f"a{index}" for index in range(assets)]
    entries = [
        {
            "name": f"s{index}",
            "mean_reversion": random.uniform(0.2, 1.5),
            "volatility": random.uniform(0.2, 0.4),
            "start": random.normal(0, 0.1),
            "correlation": joint[assets + index, :assets].tolist(),
            "slope": random.normal(0, 0.05, assets).tolist(),
            **({"saturation": 0.4} if random.random() < 0.5 else {}),
        }
        for index in range(predictors)
    ]
    market = {
        "rate": 0.02,
        "assets": names,
        "premium": random.uniform(0, 0.07, assets).tolist(),
        "volatility": random.uniform(0.12, 0.3, assets).tolist(),
        "correlation": joint[:assets, :assets].tolist(),
        "predictors": entries,
        "predictor_correlation": joint[assets:, assets:].tolist(),
    }
    investor = {"horizon": steps / 8, "steps": steps, "risk_aversion": random.uniform(2, 6)}
    return Problem.from_document(
        investor | {"market": market, "constraints": random_limits(random, names)}
    )


def scrambled(network, seed, size=0.3):
    generator = torch.Generator().manual_seed(seed)
    for values in network.requires_grad_(False).parameters():
        values.copy_(size * torch.randn(values.shape, dtype=torch.float64, generator=generator))
    return network


def random_dual(problem, seed, size=0.3):
    return scrambled(HedgeDual(problem, 8, 2), seed, size)


class MovingVolatility(Market):
    """One stock whose volatility and premium both move with the predictor."""

    assets, predictors, start = ("stock",), ("fear",), (0.0,)

    def coefficients(self, time, predictors):
        return Coefficients(
            rate=0.02 + 0.01 * time,
            premium=0.03 + 0.25 * predictors,
            loadings=0.2 * torch.exp(0.5 * torch.tanh(predictors))[:, :, None],
            drift=-predictors,
            traded=predictors.new_full((1, 1), -0.6 * 0.4),
            orthogonal=predictors.new_full((1, 1), 0.8 * 0.4),
        )


moving_volatility = Problem(
    MovingVolatility(),
    Polyhedron.from_limits(["stock"], {"min_weight": 0, "max_weight": 0.4}),
    horizon=0.5,
    steps=6,
    risk_aversion=4.0,
)
