"""How the investor's log certainty equivalent moves with one step's shocks.

Proof: docs/costs.md, "The optimal value".
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.model.market import apply, dot, product


@dataclass(frozen=True)
class ValueMove:
    """A polynomial in the shocks ξ. Any values give valid controls and a valid dual."""

    weight_power: float  # 1 - γ
    slope: Tensor  # ℓ, (N, n + d)
    curvature: Tensor  # in the predictors' standardised shocks, (N, d, d)
    skew: Tensor  # the same to third order, (N, d)
    predictor_directions: Tensor  # (N, d, n + d)
    weights: Tensor  # π, (N, n)
    loadings: Tensor  # √h A

    @property
    def tilt(self) -> Tensor:
        """The mean of ξ under the law weighted by utility, (N, n + d)."""
        return self.weight_power * self.slope

    def linear(self, shocks: Tensor) -> Tensor:
        """The log of that law's density, over 1 - γ."""
        return dot(self.slope, shocks - 0.5 * self.tilt)

    def noise(self, shocks: Tensor) -> Tensor:
        """The higher terms, whose mean under that law is exactly zero."""
        centred, directions = shocks - self.tilt.detach(), self.predictor_directions
        returns = apply(self.loadings, centred[:, : self.weights.shape[1]])
        exposure = apply(self.loadings.mT, self.weights)
        # Holdings that are left alone are convex in the returns.
        total = dot(self.weights, returns.square() - self.loadings.square().sum(-1))
        total = total - dot(self.weights, returns).square() + dot(exposure, exposure)
        if directions.shape[1]:
            moves, gram = apply(directions, centred), directions @ directions.mT
            squares = product(moves[:, :, None], moves[:, None, :]) - gram
            cubes = moves * (moves.square() - 3 * gram.diagonal(dim1=1, dim2=2))
            total = total + (self.curvature * squares).sum((1, 2)) + dot(self.skew, cubes) / 3
        return 0.5 * total

    def double(self, loadings: Tensor, step_length: float) -> "ValueMove":
        parts = self.slope, self.curvature, self.skew, self.predictor_directions, self.weights
        slope, curvature, skew, directions, weights = (part.double() for part in parts)
        scaled = math.sqrt(step_length) * loadings
        return ValueMove(self.weight_power, slope, curvature, skew, directions, weights, scaled)

    def deflator_curvature(self, directions: Tensor) -> Tensor:
        """That of log H, on the predictors' directions and then the portfolio's, (N, d+1, d+1)."""
        returns = apply(self.loadings, directions[:, -1, : self.weights.shape[1]])
        convexity = dot(self.weights, returns.square()) - dot(self.weights, returns).square()
        own = 0.5 * self.weight_power * (self.curvature + self.curvature.mT)
        curvature = torch.nn.functional.pad(own, (0, 1, 0, 1))
        curvature[:, -1, -1] = (self.weight_power - 1) * convexity
        return curvature
