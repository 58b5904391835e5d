"""The deflator's first factor: the price of risk and the discount that multipliers imply."""

import math

import torch
from torch import Tensor

from samegrid.model.market import Coefficients, dot
from samegrid.model.problem import Problem


def price_of_risk(problem: Problem, coefficients: Coefficients, multipliers: Tensor) -> Tensor:
    """θ = A⁻¹(b - Γᵀμ), from the very multipliers that the deflator is charged for."""
    rows, _ = problem.rows_on(multipliers.device)
    premium = torch.addmm(coefficients.premium, multipliers, rows, alpha=-1)
    return problem.market.solve_loadings(coefficients, premium)


def log_discount(
    problem: Problem, coefficients: Coefficients, multipliers: Tensor, theta: Tensor, shock: Tensor
) -> Tensor:
    """log H' - log H, before the tilt."""
    h, (_, limits) = problem.step_length, problem.rows_on(multipliers.device)
    noise = torch.add(shock, theta, alpha=0.5 * math.sqrt(h))
    return -h * (coefficients.rate + multipliers @ limits) - math.sqrt(h) * dot(theta, noise)
