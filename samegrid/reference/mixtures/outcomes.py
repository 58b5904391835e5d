"""One step as a finite set of outcomes, built from the problem file's figures alone.

The *belief* is the chance of the second regime. A table, or one regime, has only the belief 0.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import expm
from scipy.special import softmax
from scipy.stats import multivariate_normal

from samegrid.errors import InputError
from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from samegrid.reference.costs.numerics import normal_rule

_SHOCK_SPACING = 0.1, 0.45  # by the number of assets
_LARGEST_TILT = 12.0


@dataclass(frozen=True)
class StepOutcomes:
    """K outcomes, and S regimes."""

    excess: Array  # R/R_0 - 1, (K, n)
    chances: Array  # in each regime, (S, K)
    log_densities: Array  # of the outcomes' returns in each regime, (S, K)
    next_belief: Array  # after each regime, (S,)
    start: float

    @classmethod
    def of(cls, problem: Problem) -> "StepOutcomes":
        market, h = problem.document()["market"], problem.step_length
        if "scenarios" in market:
            rows = np.array(market["scenarios"])
            equal = np.full((1, len(rows)), 1 / len(rows))
            return cls(np.expm1(rows), equal, np.log(equal), np.zeros(1), 0.0)
        names, assets = market["regime_order"], len(market["assets"])
        if len(names) > 2 or assets > 2 or market["predictors"]:
            raise InputError(
                "the reference solves at most two regimes and two assets, with no other predictor; "
                f"got regimes: {len(names)}, assets: {assets}, "
                f"predictors: {len(market['predictors'])}."
            )
        laws, points, chances = [], [], []
        for index, name in enumerate(names):
            own = market["regimes"][name]
            spread = math.sqrt(h) * np.array(own["volatility"])
            covariance = np.outer(spread, spread) * own["correlation"]
            laws.append(
                multivariate_normal(h * np.array(own["premium"]) - spread**2 / 2, covariance)
            )
            tilt = min(problem.risk_aversion * spread.max(), _LARGEST_TILT)
            nodes, masses = normal_rule(_SHOCK_SPACING[assets - 1], tilt)
            shocks = np.array(list(product(nodes, repeat=assets)))
            points.append(laws[-1].mean + shocks @ np.linalg.cholesky(covariance).T)
            masses = np.prod(list(product(masses, repeat=assets)), axis=1)
            chances.append(np.outer(np.eye(len(names))[index], masses))
        log_returns = np.concatenate(points)
        rates = np.array([[market["transitions"][a].get(b, 0.0) for b in names] for a in names])
        switches = expm(h * (rates - np.diag(rates.sum(1))))
        return cls(
            np.expm1(log_returns),
            np.concatenate(chances, axis=1),
            np.array([law.logpdf(log_returns) for law in laws]),
            switches[:, 1:].sum(1),
            sum(market["start"][name] for name in names[1:]),
        )

    def given(self, beliefs: Array) -> tuple[Array, Array]:
        """Each outcome's chance, and the belief that it leads to, (beliefs, K)."""
        prior = np.column_stack([1 - beliefs, beliefs])[:, : len(self.chances)]
        with np.errstate(divide="ignore"):
            posterior = softmax(np.log(prior)[..., None] + self.log_densities, axis=1)
        return prior @ self.chances, self.next_belief @ posterior
