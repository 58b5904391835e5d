"""Exclusions and leakage in a constant market, where both values have closed forms."""

import numpy as np
import torch

from samegrid.duality.accounts import SLACK_ROUNDING
from samegrid.model.problem import Problem
from samegrid.networks.hedge_program import HedgeProgram
from verify.certificate import Exclusion

_RELAXATION = 1e-3  # in units of weight


def exclusions(
    problem: Problem, residual: float | None, weight: float | None
) -> dict[str, Exclusion]:
    """For each row that binds: ``ν ≥ (relaxed growth - dual growth) / ε``, and a mean slack of
    the policy of at most ``R / (ν W)``. Empty unless the market is constant."""
    market, constraints = problem.market.factor_form(), problem.constraints
    if market is None or market.predictors or not constraints.names:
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
    ).weights.numpy()
    multipliers = base.multipliers[0].numpy()
    theta = market.inverse_loadings @ (market.premium - multipliers @ constraints.matrix)
    dual_growth = constraints.limits @ multipliers + theta @ theta / (2 * gamma)
    growth = relaxed @ market.premium - gamma / 2 * (relaxed @ covariance * relaxed).sum(axis=1)
    excess = (
        relaxed @ constraints.matrix.T - constraints.limits - np.diag(sizes)
    ) / constraints.row_scales
    rounding = SLACK_ROUNDING * (1 + multipliers @ constraints.row_scales)
    lower = np.where(
        excess.max(axis=1) <= SLACK_ROUNDING, (growth - dual_growth - rounding) / sizes, 0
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
