"""What one step's shocks decide. The logs of all of it are affine in them.

A step's shocks are, in order: the returns' (n), the predictors' own (d), the wage's own lasting
shock, and the passing shock to the next date's pay.

Proof: docs/lifetimes.md, "The model".
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from samegrid.model.life import Life
from samegrid.model.mixture_market import MixtureMarket
from samegrid.model.problem import Problem
from samegrid.model.state import State, StepShocks

WAGE_SHOCKS = 2


@lru_cache(maxsize=64)
def life_of(problem: Problem) -> Life:
    """A lump sum is a life with no flows and no spending."""
    return problem.life or Life.of(problem.document(), np.zeros(len(problem.market.assets)))


def opening_wealth(problem: Problem) -> float:
    """A lump sum is counted from 1, and a life in its own money."""
    return 1.0 if problem.life is None else problem.initial_wealth


def shock_count(problem: Problem) -> int:
    return len(problem.market.assets) + len(problem.market.predictors) + WAGE_SHOCKS


class Outcomes(NamedTuple):
    """Several outcomes of one step, on each of N paths."""

    returns: Tensor  # R/R_0, (N, n, outcomes)
    predictors: Tensor  # at the next date, (N, d, outcomes)
    wage_growth: Tensor  # (N, outcomes)
    pay_noise: Tensor  # a factor on the next date's pay, (N, outcomes)


class Transition(NamedTuple):
    """``centre + loadings @ shocks`` has a row for each asset's log return over cash, each next
    predictor, the log of the wage's growth and the log of the noise in pay."""

    centre: Tensor  # (N, rows)
    loadings: Tensor  # (N, rows, shocks)
    cash_return: Tensor  # R_0, (N,)
    assets: int

    @classmethod
    def of(cls, state: State) -> "Transition":
        problem, now = state.problem, state.coefficients
        life, h, n = life_of(problem), problem.step_length, len(problem.market.assets)
        lasting = float(life.wage_volatility[state.step]) * math.sqrt(h)
        passing = float(life.wage_noise[state.step + 1])

        shared = max(now.loadings.ndim, now.traded.ndim, now.orthogonal.ndim) == 2
        paths, width = len(now.rate), shock_count(problem)
        loadings = now.rate.new_zeros(1 if shared else paths, width, width)
        loadings[:, :n, :n] = math.sqrt(h) * now.loadings
        loadings[:, n:-2, :n] = math.sqrt(h) * now.traded
        loadings[:, n:-2, n:-2] = math.sqrt(h) * now.orthogonal
        loadings[:, -2, :n] = lasting * now.rate.new_tensor(life.wage_loadings.tolist())
        loadings[:, -2, -2] = lasting * life.wage_own_loading
        loadings[:, -1, -1] = passing

        centre = (-loadings.square().sum(2) / 2).repeat(paths if shared else 1, 1)
        centre[:, :n] += h * now.premium
        centre[:, n:-2] = state.predictors + h * now.drift
        return cls(centre, loadings.expand(paths, -1, -1), (h * now.rate).exp(), n)

    @property
    def return_loadings(self) -> Tensor:
        return self.loadings[:, : self.assets]

    def at(self, shocks: Tensor) -> Outcomes:
        """``shocks`` is (N, shocks, outcomes)."""
        values, n = torch.baddbmm(self.centre[..., None], self.loadings, shocks), self.assets
        return Outcomes(
            values[:, :n].exp(), values[:, n:-2], values[:, -2].exp(), values[:, -1].exp()
        )

    def realised(self, state: State, shocks: StepShocks) -> Outcomes:
        """The one outcome of these shocks. With regimes or scenarios only the wage is affine."""
        outcomes, market = self.at(torch.cat(shocks, dim=1)[..., None]), state.problem.market
        if not isinstance(market, MixtureMarket):
            return outcomes
        log_returns, predictors = (
            part[..., None] for part in market.outcome(state.predictors, *shocks)
        )
        return outcomes._replace(returns=log_returns.exp(), predictors=predictors)

    def in_terms_of(self, origin: Tensor, axes: Tensor) -> "Transition":
        """The same, as a function of x where the shocks are ``origin + axes @ x``."""
        centre = self.centre + (self.loadings @ origin[..., None])[..., 0]
        return self._replace(centre=centre, loadings=self.loadings @ axes)

    def mean_returns(self, shift: Tensor) -> Tensor:
        """``E[R/R_0]``, (N, n), if the shocks are standard normal about ``shift``."""
        loadings = self.return_loadings
        moved = (loadings * (shift[:, None] + loadings / 2)).sum(2)
        return (self.centre[:, : self.assets] + moved).exp()

    def on(self, paths: slice) -> "Transition":
        parts = self.centre[paths], self.loadings[paths], self.cash_return[paths]
        return Transition(*parts, self.assets)
