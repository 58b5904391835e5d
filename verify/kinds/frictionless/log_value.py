"""The optimum of log utility, whose value is a sum over the dates and not a moment.

``E log X = E Σ h (r + π·b - ½ πᵀΣπ)`` takes out the returns' noise. What the predictors' shocks
leave is regressed, on the calibration bank, on sums of those shocks that have mean zero.
Proof: docs/method.md, "Log utility".
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.kinds.frictionless.step import FrictionlessStep
from samegrid.model.market import apply

_RIDGE = 1e-6


class Growth:
    """The companion's mean log growth along each path, and the controls for it."""

    def __init__(self) -> None:
        self.total: Tensor | float = 0.0
        self.controls: Tensor | float = 0.0

    def add(self, step: FrictionlessStep) -> None:
        state, now, problem = step.state, step.state.coefficients, step.state.problem
        h, rate = problem.step_length, step.companion.static_growth(now, 1.0)
        shock = step.traded_innovation + math.sqrt(h) * apply(now.orthogonal, step.shocks.untraded)
        square = shock.square() - h * now.predictor_covariance.diagonal(dim1=-2, dim2=-1)
        moved = state.predictors - problem.start(1, shock.device)
        # Each is a factor known at the date, times a shock of mean zero.
        risk = step.companion.exposure.norm(dim=1, keepdim=True)
        factors = torch.ones_like(risk), moved, rate[:, None], risk
        terms = torch.cat([f * noise for f in factors for noise in (shock, square)], dim=1)
        left = 1 - (state.step + 1) / problem.steps
        by_time = torch.cat([terms * left**power for power in (0.25, 0.5, 1, 2)], dim=1)
        self.total, self.controls = self.total + h * rate, self.controls + by_time

    def figures(self) -> Tensor:
        """The total and then the controls, (1 + controls, paths)."""
        return torch.column_stack([torch.as_tensor(self.total), torch.as_tensor(self.controls)]).T


@dataclass(frozen=True)
class GrowthFit:
    level: float
    slopes: Tensor

    @classmethod
    def of(cls, figures: Tensor) -> "GrowthFit":
        total, controls = figures[0], figures[1:]
        sizes = controls.norm(dim=1).clamp(min=1e-300)
        scaled = controls / sizes[:, None]
        normal = scaled @ scaled.T + _RIDGE * torch.eye(len(scaled), dtype=scaled.dtype)
        slopes = torch.linalg.solve(normal, scaled @ (total - total.mean())) / sizes
        return cls(float((total - slopes @ controls).mean()), slopes)

    def summand(self, growth: Growth, log_weight: Tensor) -> Tensor:
        """Its mean is the companion's ``E log X``, whatever was fitted."""
        figures = growth.figures()
        left = figures[0] - self.slopes.to(figures.device) @ figures[1:] - self.level
        return self.level + log_weight.exp() * left
