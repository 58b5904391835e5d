"""Exclusions and leakage in a constant market, where both values have closed forms.

Proof: docs/method.md, "A constant market".
"""

import numpy as np
import torch

from samegrid.model.market import dot
from samegrid.model.problem import Problem
from samegrid.model.rows import SLACK_ROUNDING, rows_of
from samegrid.networks.hedge_program import HedgeProgram
from verify.certificate import Exclusion

_RELAXATION = 1e-3  # in units of weight


def exclusions(
    problem: Problem, residual: float | None, weight: float | None
) -> dict[str, Exclusion]:
    """For each row that binds: ``ν ≥ (relaxed growth - dual growth) / ε``, and a mean slack of
    the policy of at most ``R / (ν W)``. Empty unless the market and the limits are constant."""
    market, constraints = problem.market.factor_form(), problem.constraints
    if market is None or market.predictors or not constraints.names or constraints.changes:
        return {}
    gamma = problem.risk_aversion
    covariance, count = market.loadings @ market.loadings.T, len(constraints.names)
    sizes = _RELAXATION * constraints.row_scales
    solver = HedgeProgram(problem).solver(torch.device("cpu"))
    hessian, premium = torch.tensor(gamma * covariance), torch.tensor(market.premium)[None]
    base = solver.solve(hessian, premium)
    relaxed = solver.solve(
        hessian,
        premium.expand(count, -1),
        base.active.expand(count, -1),
        torch.tensor(np.diag(sizes)),
    ).weights
    rows, loadings = rows_of(constraints, relaxed.device), torch.tensor(market.loadings)
    prices = rows.prices(base.multipliers, base, loadings)
    theta = market.inverse_loadings @ (market.premium - prices.distortion[0].numpy())
    dual_growth = float(prices.cost) + theta @ theta / (2 * gamma)
    growth = relaxed @ premium[0] - 0.5 * dot(relaxed @ hessian, relaxed)
    excess = -rows.slack(relaxed, loadings).numpy() - _RELAXATION * np.eye(count)
    rounding = SLACK_ROUNDING * (1 + float(base.multipliers @ rows.scales))
    lower = np.where(
        excess.max(axis=1) <= SLACK_ROUNDING, (growth.numpy() - dual_growth - rounding) / sizes, 0
    )
    return {
        name: Exclusion(
            bound, None if residual is None or weight is None else residual / (bound * weight)
        )
        for name, bound, fixed in zip(
            constraints.names, lower.tolist(), constraints.fixed, strict=True
        )
        if bound > 0 and not fixed
    }
