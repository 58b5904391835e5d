"""The state of a simulation, and its one transition.

The market's part depends on no decision, so several portfolios can follow one ``State``.
Proof: docs/method.md, "The problem".
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from samegrid.model.market import Coefficients, apply, dot
from samegrid.model.problem import Problem

FINAL_WEALTH = "wealth"


class StepShocks(NamedTuple):
    """One step's standard normal shocks, or a shift of them."""

    traded: Tensor  # z, (N, n)
    untraded: Tensor  # w, (N, d), and then any that the kind of problem has of its own

    @classmethod
    def of(cls, joined: Tensor, assets: int) -> "StepShocks":
        return cls(joined[:, :assets], joined[:, assets:])


class Payout(NamedTuple):
    """An amount whose utility the investor counts."""

    name: str
    log_amount: Tensor  # (N,)
    weight: float = 1.0  # of its utility; above 0
    at_end: bool = True  # it is paid after the step's shocks, and not at the date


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

    @property
    def is_last(self) -> bool:
        return self.step == self.problem.steps - 1

    @cached_property
    def time(self) -> Tensor:
        return self.predictors.new_full((len(self.predictors),), self.problem.time(self.step))

    @cached_property
    def coefficients(self) -> Coefficients:
        return self.problem.market.coefficients(self.time, self.predictors)

    def after(self, traded: Tensor, untraded: Tensor) -> "State":
        """The next date's state, given the shocks z and w."""
        now, h = self.coefficients, self.problem.step_length
        predictors = self.problem.market.next_predictors(now, self.predictors, traded, untraded, h)
        return State(self.problem, self.step + 1, predictors)


class RebalancedPortfolio(NamedTuple):
    """An investor who keeps the weights up between dates, at no cost. Wealth is counted from 1."""

    log_wealth: Tensor  # (N,)

    @classmethod
    def starting_at(cls, state: State) -> Self:
        return cls(state.predictors.new_zeros(len(state.predictors)))

    def policy_arguments(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """Time, wealth in the problem's money, and the predictors."""
        return state.time, state.problem.initial_wealth * self.log_wealth.exp(), state.predictors

    def act(self, state: State, weights: Tensor, /) -> Position:
        return Position.of(weights, state.coefficients)

    def after(self, state: State, action: Position, shocks: StepShocks) -> Self:
        growth = action.log_growth(state.coefficients, shocks.traded, state.problem.step_length)
        return self._replace(log_wealth=self.log_wealth + growth)

    def payouts(self, state: State, action: Position, after: Self) -> list[Payout]:
        return [Payout(FINAL_WEALTH, after.log_wealth)] if state.is_last else []
