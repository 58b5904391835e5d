"""The deflator's first factor: the price of risk and the discount that multipliers imply."""

import math

import torch
from torch import Tensor

from samegrid.model.market import Coefficients, dot
from samegrid.model.problem import Problem


def price_of_risk(problem: Problem, coefficients: Coefficients, distortion: Tensor) -> Tensor:
    """θ = A⁻¹(b - Γᵀμ). The ``distortion`` Γᵀμ and the cost below must be of the same prices."""
    return problem.market.solve_loadings(coefficients, coefficients.premium - distortion)


def log_discount(
    problem: Problem, coefficients: Coefficients, cost: Tensor, theta: Tensor, shock: Tensor
) -> Tensor:
    """log H' - log H, before the tilt. ``cost`` is g·μ."""
    h = problem.step_length
    noise = torch.add(shock, theta, alpha=0.5 * math.sqrt(h))
    return -h * (coefficients.rate + cost) - math.sqrt(h) * dot(theta, noise)
