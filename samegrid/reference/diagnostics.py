"""Closed forms and simulations that the studies set beside a certificate."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from samegrid.engine.banks import Bank, Shocks
from samegrid.kinds.following import follow
from samegrid.model.factor_market import FactorMarket
from samegrid.model.problem import Problem
from samegrid.model.rows import rows_of
from samegrid.networks.base import Policy
from samegrid.restoration import restore


def recovered_dual_value(problem: Problem, weights: Sequence[float]) -> float:
    """In a constant market: the certainty equivalent of the dual restored from ``γΣπ - b``."""
    market, gamma = problem.market, problem.risk_aversion
    assert isinstance(market, FactorMarket)
    covariance = market.loadings @ market.loadings.T
    dual = restore(
        gamma * covariance @ np.array(weights) - market.premium, covariance, problem.constraints
    )
    theta = dual.price_of_risk(market.premium, market.loadings)
    return math.exp(
        problem.horizon * (market.rate + float(dual.cost) + theta @ theta / (2 * gamma))
    )


def mean_slack(problem: Problem, policy: Policy, optimum: float, paths: int = 8192) -> list[float]:
    """In a constant market: each row's slack, averaged under the weight ``X^(1-γ) q*``.

    ``optimum`` is the optimal certainty equivalent.
    """
    before = torch.zeros(paths, dtype=torch.float64)
    rows = rows_of(problem.constraints, before.device)
    slack, total = torch.zeros_like(rows.limits), 0.0
    for step in follow(problem, policy, Shocks(0, Bank.STATES, 1, 0, paths)):
        state, after = step.state, step.log_wealth
        ahead = math.log(optimum) * (1 - state.time / problem.horizon)
        weight = ((1 - problem.risk_aversion) * (before + ahead)).exp()
        held = policy(state.time, problem.initial_wealth * before.exp(), state.predictors)
        slack, total, before = (
            slack + weight @ rows.slack(held, state.coefficients.loadings) * rows.scales,
            total + float(weight.sum()),
            after,
        )
    return list((slack / total).tolist())


def dual_excess_at(
    y: float, known: tuple[float, float], continuation: float, risk_aversion: float
) -> float:
    """``D(y) - V*``, from its value at another y. ``known`` is that y and that value."""
    p, (other, excess) = 1 - 1 / risk_aversion, known
    # D(y) - V* = y - y^p E[H^p] / p + q* / (γ-1)
    middle = other + continuation / (risk_aversion - 1) - excess
    return excess + (y - other) - middle * math.expm1(p * math.log(y / other))
