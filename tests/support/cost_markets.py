"""Seeded random problems with costs, and duals with arbitrary weights."""

from dataclasses import replace

import numpy as np
from markets import random_problem, scrambled

from lightning_modules.costs.starting_point import starting_dual
from samegrid import Polyhedron, Problem


def long_only_limits(random, names):
    """Rows around a known feasible point: floors, caps, groups, equalities and duplicates."""
    inside = random.dirichlet(np.ones(len(names))) * random.choice([0.8, 1.0])
    pairs = list(zip(names, inside, strict=True))
    limits = {
        "min_weight": {name: weight * random.choice([0, 0, 0.5]) for name, weight in pairs},
        "max_weight": {
            name: weight + random.choice([0.0, 0.05, 0.2])
            for name, weight in pairs
            if random.random() < 0.6
        },
        "max_total": min(1.0, inside.sum()),
        "linear": {"again": {"weights": [3.0] * len(names), "max": 3.0}},
    }
    if random.random() < 0.4:
        limits["min_total"] = limits["max_total"]
    for index in range(random.integers(3)):
        row = random.normal(size=len(names)) * (random.random(len(names)) < 0.7)
        row[index % len(names)] = 1.0
        room = random.choice([0.0, 0.03])
        ends = {"min": row @ inside - room, "max": row @ inside + room}
        limits["linear"][f"row{index}"] = {"weights": row.tolist(), **ends}
    return limits


def random_cost_problem(seed, assets, predictors, steps=4, cost=0.025, **changes):
    """Some assets trade free, and the holdings may lie outside the limits."""
    random, plain = (
        np.random.default_rng([seed, 1]),
        random_problem(seed, assets, predictors, steps),
    )
    rates = random.uniform(0.2, 1, assets) * cost * (random.random(assets) < 0.85)
    settings = {
        "constraints": Polyhedron.from_limits(
            plain.market.assets, long_only_limits(random, plain.market.assets)
        ),
        "costs": {"proportional": rates.tolist(), "liquidate": bool(seed % 2)},
        "holdings": random.dirichlet(np.ones(assets + 1))[1:].tolist(),
    }
    problem: Problem = replace(plain, **settings | changes)
    return problem


def random_cost_dual(problem, seed, size=0.4):
    return scrambled(starting_dual(problem, 8, 2, seed), seed, size)


def leaning_on_holdings(problem):
    """A feasible rule that reads all of its state and trades at most dates."""
    from samegrid.qp.projection import nearest

    def rule(time, wealth, predictors, holdings):
        wish = 0.7 * holdings + 0.2 * (wealth[:, None] + predictors.sum(1, keepdim=True)).sin()
        return nearest(problem, time, predictors, wish)

    return rule
