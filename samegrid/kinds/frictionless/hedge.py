"""The default networks. They predict a hedge, and the hedge program turns it into weights."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.kinds.frictionless.dual import Dual, DualOutput
from samegrid.kinds.frictionless.tilt import Tilt, bounded
from samegrid.model.market import Coefficients, apply
from samegrid.model.problem import Problem
from samegrid.networks.base import StateNetwork
from samegrid.networks.graph import Graph

_OUTPUT_LIMIT = 50.0
_CORRECTION_SHARE = 0.1


class Fields(NamedTuple):
    hedge: Tensor
    curvature: Tensor
    tilt: Tilt


class _HedgeNetwork(StateNetwork):
    kind = "hedge"
    units: Tensor

    def __init__(self, problem: Problem, width: int, depth: int, outputs: int) -> None:
        super().__init__(problem, width, depth, outputs)
        self.register_buffer("units", torch.ones(outputs, dtype=torch.float64))

    def scaled_outputs(self, time: Tensor, predictors: Tensor) -> Tensor:
        """Zero at the last date, where nothing is left to hedge."""
        inputs = self.inputs(time, predictors)
        return bounded(self.outputs(inputs), _OUTPUT_LIMIT) * self.units * inputs[:, :1]


class HedgeDual(_HedgeNetwork, Dual):
    """Outputs v and S, and a correction to each for the tilt. With no predictor it is exact."""

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        count = len(problem.market.predictors)
        super().__init__(problem, width, depth, 2 * count + 2 * count**2)

    def set_units(self, size: Tensor) -> None:
        """Let an output of 1 mean that log q* moves by ``size`` over one spread of a predictor."""
        slopes, bends = size / self.spread, (size / torch.outer(self.spread, self.spread)).flatten()
        parts = [slopes, _CORRECTION_SHARE * slopes, bends, _CORRECTION_SHARE * bends]
        self.units.copy_(torch.cat(parts))

    def fields(self, time: Tensor, predictors: Tensor, coefficients: Coefficients) -> Fields:
        paths, count = predictors.shape
        hedge, hedge_correction, bends = self.scaled_outputs(time, predictors).split(
            [count, count, 2 * count**2], dim=1
        )
        curvature, correction = bends.reshape(paths, 2, count, count).unbind(1)
        untraded = math.sqrt(self.problem.step_length) * coefficients.orthogonal
        offset = apply(untraded.mT, hedge + hedge_correction)
        return Fields(hedge, curvature, Tilt(offset, curvature, curvature + correction, untraded))

    def step(self, time: Tensor, predictors: Tensor, coefficients: Coefficients) -> DualOutput:
        hedge, curvature, tilt = self.fields(time, predictors, coefficients)
        companion = self.program.solve_by_date(time, predictors, coefficients, hedge)
        return DualOutput(companion.multipliers, tilt, hedge, curvature, companion)


class HedgePolicy(_HedgeNetwork):
    """A policy whose last layer is the hedge program, so that it is always feasible."""

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        super().__init__(problem, width, depth, len(problem.market.predictors))

    @classmethod
    def companion_of(cls, dual: HedgeDual) -> "HedgePolicy":
        """A copy of the part of the dual's network that gives its hedge."""
        policy = cls(dual.problem, dual.width, dual.depth)
        if dual.body is not None:
            policy.set_body(Graph(dual.body.program))
        own = policy.state_dict()
        for name, values in dual.state_dict().items():
            own[name].copy_(values[tuple(slice(size) for size in own[name].shape)])
        return policy

    def forward(
        self, time: Tensor, wealth: Tensor, predictors: Tensor, guess: Tensor | None = None
    ) -> Tensor:
        """``guess`` is a likely active set; it saves time and does not change the answer."""
        coefficients = self.problem.market.coefficients(time, predictors)
        hedge = self.scaled_outputs(time, predictors)
        return self.program.solve_by_date(time, predictors, coefficients, hedge, guess).weights
