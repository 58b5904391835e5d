"""The state of a simulation, and its one transition.

The market's part depends on no decision, so several portfolios can follow one ``State``.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.model.market import Coefficients, apply, dot
from samegrid.model.problem import Problem


class Position(NamedTuple):
    """The weights chosen at a date."""

    weights: Tensor  # π, (N, n)
    exposure: Tensor  # Aᵀπ, (N, n)

    @classmethod
    def of(cls, weights: Tensor, coefficients: Coefficients) -> "Position":
        return cls(weights, apply(coefficients.loadings.mT, weights))

    def log_growth(self, coefficients: Coefficients, traded_shock: Tensor, h: float) -> Tensor:
        """log X' - log X when the weights are kept up until the next date: the log-Euler step."""
        noise = torch.add(traded_shock, self.exposure, alpha=-0.5 * math.sqrt(h))
        drift = coefficients.rate + dot(self.weights, coefficients.premium)
        return h * drift + math.sqrt(h) * dot(self.exposure, noise)

    def static_growth(self, coefficients: Coefficients, risk_aversion: float) -> Tensor:
        """``r + π·b - γ/2 πᵀΣπ``: the certainty equivalent's growth rate over one step."""
        risk = risk_aversion / 2 * dot(self.exposure, self.exposure)
        return coefficients.rate + dot(self.weights, coefficients.premium) - risk


@dataclass(frozen=True)
class State:
    """The market at one date, on N paths."""

    problem: Problem
    step: int
    predictors: Tensor  # (N, d)

    @classmethod
    def today(cls, problem: Problem, paths: int, device: torch.device | str = "cpu") -> "State":
        return cls(problem, 0, problem.start(paths, device))

    @cached_property
    def time(self) -> Tensor:
        return self.predictors.new_full((len(self.predictors),), self.problem.time(self.step))

    @cached_property
    def coefficients(self) -> Coefficients:
        return self.problem.market.coefficients(self.time, self.predictors)

    def after(self, traded: Tensor, orthogonal: Tensor) -> "State":
        """The next date's state, given the shocks z and w."""
        now, h = self.coefficients, self.problem.step_length
        innovation = apply(now.traded, traded) + apply(now.orthogonal, orthogonal)
        predictors = self.predictors.add(now.drift, alpha=h).add(innovation, alpha=math.sqrt(h))
        return State(self.problem, self.step + 1, predictors)


class Portfolio(NamedTuple):
    """One investor's part of the state. Wealth is counted from 1 where the simulation starts."""

    log_wealth: Tensor  # (N,)

    @classmethod
    def starting_at(cls, state: State) -> "Portfolio":
        return cls(state.predictors.new_zeros(len(state.predictors)))

    def policy_arguments(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """What a policy is shown: time, wealth in the problem's money, and the predictors."""
        return state.time, state.problem.initial_wealth * self.log_wealth.exp(), state.predictors

    def after(self, state: State, position: Position, traded: Tensor) -> "Portfolio":
        """The next date's portfolio, given the decision at ``state`` and the shock z."""
        growth = position.log_growth(state.coefficients, traded, state.problem.step_length)
        return Portfolio(self.log_wealth + growth)
