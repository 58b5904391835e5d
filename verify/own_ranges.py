"""Which intervals of optimal weights say no more than the limits do. No bound depends on this."""

from dataclasses import replace

import torch

from samegrid.model.problem import Problem
from samegrid.model.state import State
from verify.bounds.ranges import weight_ranges_at
from verify.certificate import StateStatement

SAME_END = 1e-3
ONLY_THE_LIMITS = (
    "this is only the range that the limits allow: holding any weight in it for one date costs "
    "less than the certificate can detect"
)


def with_own_ranges_noted(problem: Problem, state: StateStatement) -> StateStatement:
    if state.withheld:
        return state
    at = State(problem, state.step, torch.tensor([state.predictors], dtype=torch.float64))
    covariance = at.coefficients.covariance.reshape(-1, len(problem.market.assets)).numpy()
    ranges = zip(*weight_ranges_at(problem.constraints_at(state.step), covariance), strict=True)
    reasons = {
        asset: ONLY_THE_LIMITS
        for (asset, (low, high)), (least, most) in zip(
            state.optimal_weights.items(), ranges, strict=True
        )
        if low is not None and high is not None
        if max(low - least, most - high) < SAME_END < most - least
    }
    return replace(state, reasons=reasons | state.reasons)
