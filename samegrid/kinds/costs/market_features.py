"""What the networks are told about the market, on a batch that may mix dates."""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from samegrid.kinds.costs.ranges import Ranges, ranges_in
from samegrid.model.market import Coefficients, apply
from samegrid.model.problem import Problem
from samegrid.model.rows import period_index


@dataclass(frozen=True)
class MarketFeatures:
    problem: Problem
    left: Tensor  # years to the horizon, (N, 1)
    predictors: Tensor  # (N, d)
    coefficients: Coefficients
    responses: Tensor  # of the premium to one step's deviation of each predictor, (d, N, n)
    trend: Tensor  # the premium's move over one step without shocks, (N, n)
    period: Tensor | int  # the place in ``problem.periods`` of each state's limits, or of all

    @classmethod
    def of(cls, problem: Problem, time: Tensor, predictors: Tensor) -> "MarketFeatures":
        market, h = problem.market, problem.step_length
        now = market.coefficients(time, predictors)
        deviations = math.sqrt(h) * now.predictor_covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        next_time = (time + h).clamp_(max=problem.time(problem.steps - 1))
        centre = predictors + h * now.drift

        def premium(moves: Tensor | float) -> Tensor:
            return market.coefficients(next_time, centre + moves).premium

        units = torch.eye(predictors.shape[1], dtype=time.dtype, device=time.device)
        responses = now.premium.new_empty(len(units), *now.premium.shape)
        for response, unit in zip(responses, units, strict=True):
            response.copy_(0.5 * (premium(unit * deviations) - premium(-unit * deviations)))
        # A market need not be defined at states that no path reaches.
        responses, trend = (x.nan_to_num(0, 0, 0) for x in (responses, premium(0.0) - now.premium))
        left = (problem.horizon - time[:, None]).clamp_(min=h)
        return cls(problem, left, predictors, now, responses, trend, period_index(problem, time))

    def in_single_precision(self) -> "MarketFeatures":
        parts = (getattr(self.coefficients, field.name).float() for field in fields(Coefficients))
        return MarketFeatures(
            self.problem,
            self.left.float(),
            self.predictors.float(),
            Coefficients(*parts),
            self.responses.float(),
            self.trend.float(),
            self.period,
        )

    @cached_property
    def ranges(self) -> Ranges:
        return ranges_in(self.problem, self.period, self.left.device)

    @cached_property
    def hessian(self) -> Tensor:
        """γΣ."""
        return self.problem.risk_aversion * self.coefficients.covariance

    @cached_property
    def is_last(self) -> Tensor:
        """1 at the last date and 0 elsewhere, (N, 1)."""
        return (self.left < 1.5 * self.problem.step_length).to(self.left.dtype)

    def flow(self, weights: Tensor) -> Tensor:
        """``b - γΣπ``: the yearly gain from a little more of each asset, (N, n)."""
        return self.coefficients.premium - apply(self.hessian, weights)
