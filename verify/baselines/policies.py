"""The baseline rules. They need no training, and they ignore wealth, holdings and costs."""

import torch
from torch import Tensor

from samegrid.engine.protocols import AnyPolicy
from samegrid.model.problem import Problem
from samegrid.networks.hedge_program import HedgeProgram
from samegrid.qp.projection import nearest
from verify.baselines.fixed_mix import best_fixed_mix

LABELS = {
    "myopic": "myopic rule",
    "fixed_mix": "best fixed mix",
    "equal": "equal weights",
    "four_percent": "4% rule at 60/40",
    "five_percent": "5% of wealth at 60/40",
    "sixty_forty": "60/40",
    "target_date": "target-date path",
}


def baseline_policies(problem: Problem) -> dict[str, AnyPolicy]:
    """The rules for a lump sum, by their names in ``LABELS``."""
    return {
        "myopic": myopic(problem),
        "fixed_mix": holding(problem, best_fixed_mix(problem)),
        "equal": holding(problem, equal_weights(problem)),
    }


def myopic(problem: Problem) -> AnyPolicy:
    """The best weights for one step at the current premia: the optimum without its hedge."""
    program = HedgeProgram(problem)

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor, *_: Tensor) -> Tensor:
        coefficients = problem.market.coefficients(time, predictors)
        no_hedge = torch.zeros_like(predictors)
        return program.solve_by_date(time, predictors, coefficients, no_hedge).weights

    return policy


def equal_weights(problem: Problem) -> Tensor:
    """The feasible weights nearest to 1/n in each asset, (assets,)."""
    start, count = problem.start(1), len(problem.market.assets)
    return nearest(problem, start.new_zeros(1), start, start.new_full((1, count), 1 / count))[0]


def holding(problem: Problem, mix: Tensor) -> AnyPolicy:
    """Back to ``mix`` at every date, or as near as limits that move allow."""
    moving = problem.constraints.limits_risk and not problem.market.constant_loadings
    moving |= bool(problem.constraints.changes)

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor, *_: Tensor) -> Tensor:
        weights = mix.to(time.device).repeat(len(time), 1)
        return nearest(problem, time, predictors, weights) if moving else weights

    return policy
