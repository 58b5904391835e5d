"""The terminal mismatch ``m = log H + γ log X`` as a function of the dual's parameters."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from samegrid.hedge_networks import HedgeDual
from samegrid.market import apply, dot
from samegrid.paths import Date


def mismatch(dual: HedgeDual, dates: Sequence[Date]) -> tuple[Tensor, Tensor]:
    """m under the companion policy, and its quadratic noise, in one differentiable pass.

    One step of m is ``v·δ∥ + h [(γ-1)(r + QP value) - ½|L∥ᵀv|²] + log Λ``. By the envelope
    theorem the QP's weights can be held fixed, so no derivative passes through it. The noise is
    ``½ δᵀSδ`` less its mean, for the centred traded innovation: what narrowing will follow, or
    else a floor that no choice of v can lower.
    """
    problem = dual.problem
    h, gamma = problem.step_length, problem.risk_aversion
    time = torch.cat([date.time for date in dates])
    predictors = torch.cat([date.predictors for date in dates])
    weights = torch.cat([date.companion.weights for date in dates])
    exposure = torch.cat([date.companion.exposure for date in dates])
    coefficients = problem.market.coefficients(time, predictors)
    innovation = math.sqrt(h) * apply(
        coefficients.traded, torch.cat([date.traded for date in dates])
    )
    drift = math.sqrt(h) * apply(coefficients.traded, torch.cat([date.shift for date in dates]))
    static = (
        coefficients.rate + dot(weights, coefficients.premium) - gamma / 2 * dot(exposure, exposure)
    )
    spanned = coefficients.traded @ coefficients.traded.mT

    hedge, curvature, tilt = dual.fields(time, predictors, coefficients)
    value = static + dot(hedge, apply(coefficients.traded, exposure))
    steps = (
        dot(hedge, innovation)
        + h * ((gamma - 1) * value - 0.5 * dot(hedge, apply(spanned, hedge)))
        + tilt.log_density(innovation, torch.cat([date.orthogonal for date in dates]))
    )
    centred = innovation - drift
    noise = 0.5 * (dot(centred, apply(curvature, centred)) - h * (curvature * spanned).sum((1, 2)))
    return steps.view(len(dates), -1).sum(0), noise.view(len(dates), -1).sum(0)
