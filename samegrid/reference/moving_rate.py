"""The closed form for a Gaussian rate, with constant premia and no limits.

The log of the certainty equivalent is linear in the predictors, with the slopes D, the duration of
a bond that matures at the horizon. From ``D_K = 0``, with ρ the rate's slopes and κ the reversions,

    D_k = h ρ + (1 - hκ) D_{k+1},        π_k = (γΣ)⁻¹ (b - (γ-1) Cᵀ D_{k+1}).

Where bonds span the rate, the second term is ``1 - 1/γ`` in that bond (Sørensen, 1999).
"""

from dataclasses import dataclass

import numpy as np

from samegrid.errors import InputError
from samegrid.model.constraints import Array
from samegrid.model.problem import Problem


@dataclass(frozen=True, eq=False)
class MovingRateSolution:
    """The optimum from the start, at wealth 1. Its weights depend on the date alone."""

    certainty_equivalent: float
    weights: Array  # (steps, assets)


def solve_moving_rate(problem: Problem) -> MovingRateSolution:
    """The exact optimum of a lump sum whose predictors move the rate and no premium."""
    market, h, gamma = problem.market.factor_form(), problem.step_length, problem.risk_aversion
    unlimited = not (problem.constraints.names or problem.costs or problem.life)
    if market is None or market.slopes.any() or not unlimited:
        raise InputError(
            "the closed form needs a Gaussian market whose slopes are all 0, and a problem with no "
            "limits, costs or cash flows."
        )
    hessian, cross = gamma * market.loadings @ market.loadings.T, market.traded @ market.loadings.T
    shocks = np.hstack([market.traded, market.orthogonal])
    duration, level, weights = np.zeros(len(market.predictors)), 0.0, []
    for _ in range(problem.steps):
        hedged = market.premium - (gamma - 1) * duration @ cross
        weights.append(np.linalg.solve(hessian, hedged))
        rate_risk = (gamma - 1) * ((duration @ shocks) ** 2).sum()
        level += h * (market.rate + (hedged @ weights[-1] - rate_risk) / 2)
        duration = h * market.rate_slopes + (1 - h * market.mean_reversion) * duration
    today = duration @ (np.array(market.start) - market.mean)
    return MovingRateSolution(float(np.exp(level + today)), np.array(weights[::-1]))
