"""Light simulations of a policy alone. They choose states to ask it at, and enter no bound."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.model.market import apply
from samegrid.model.problem import Problem
from samegrid.model.state import Position, State
from verify.policies.calling import Arguments, market_is_defined
from verify.policies.guard import GuardedPolicy

_ORDINARY_PATHS = 512


class TrialDate(NamedTuple):
    market: State
    state: Arguments
    held: Position


def follow(
    guard: GuardedPolicy,
    paths: int,
    shocks: Callable[[TrialDate], Tensor],
    moved: Callable[[Arguments], Arguments] | None = None,
) -> Iterator[TrialDate]:
    """The policy's decisions, date by date. ``shocks`` gives (z, w) after each; ``moved`` may
    replace the state that it is shown, from the second date on. Costs are not paid."""
    problem, assets = guard.problem, len(guard.problem.market.assets)
    h, market = problem.step_length, State.today(problem, paths)
    log_wealth, holdings = torch.zeros_like(market.time), None
    if problem.costs is not None:
        holdings = market.time.new_tensor(problem.holdings or [0.0] * assets).repeat(paths, 1)
    for step in range(problem.steps):
        wealth = problem.initial_wealth * log_wealth.exp()
        state = Arguments(market.time, wealth, market.predictors, holdings)
        state = moved(state) if moved and step else state
        now = market.coefficients
        decision = TrialDate(market, state, Position.of(guard(*state), now))
        yield decision
        noise = shocks(decision)
        traded = noise[:, :assets]
        log_wealth = (log_wealth + decision.held.log_growth(now, traded, h)).nan_to_num(0.0)
        if holdings is not None:
            drift = h * (now.premium - now.covariance.diagonal(dim1=-2, dim2=-1) / 2)
            returns = (drift + math.sqrt(h) * apply(now.loadings, traded)).nan_to_num(0.0)
            weights = decision.held.weights
            grown = weights * returns.clamp(-20, 20).exp()
            cash = (1 - weights.sum(1, keepdim=True)).clamp(min=0)
            holdings = grown / (cash + grown.sum(1, keepdim=True))
        market = _where_defined(market, market.after(traded, noise[:, assets:]))


def _where_defined(before: State, after: State) -> State:
    """A path that leaves the market's domain stays where it was."""
    defined = market_is_defined(after.problem, after.time, after.predictors)
    predictors = after.predictors.where(defined[:, None], before.predictors)
    return State(after.problem, after.step, predictors)


def normals(problem: Problem, paths: int, generator: torch.Generator) -> Tensor:
    width = len(problem.market.assets) + len(problem.market.predictors)
    return torch.randn(paths, width, dtype=torch.float64, generator=generator)


def uniforms(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.rand(shape, dtype=torch.float64, generator=generator)


@dataclass(frozen=True)
class PathStatistics:
    """What the policy does on ordinary paths, date by date."""

    exposure: Tensor  # the mean of Aᵀπ, (dates, assets)
    risk: Tensor  # the root mean square of its length, (dates,)
    centre: Tensor  # of log wealth and the predictors, (dates, 1 + d)
    spread: Tensor  # their standard deviations

    @classmethod
    def of(cls, guard: GuardedPolicy, generator: torch.Generator) -> "PathStatistics":
        def figures(decision: TrialDate) -> tuple[Tensor, ...]:
            exposure, place = decision.held.exposure, _place(decision.state)
            return (
                exposure.mean(0),
                exposure.square().sum(1).mean().sqrt(),
                place.mean(0),
                place.std(0),
            )

        paths = follow(
            guard, _ORDINARY_PATHS, lambda _: normals(guard.problem, _ORDINARY_PATHS, generator)
        )
        return cls(*map(torch.stack, zip(*map(figures, paths), strict=True)))

    def distances(self, step: int, state: Arguments, first: int = 0) -> Tensor:
        """In standard deviations, along the most unusual of wealth (0) and the predictors."""
        moves = (_place(state) - self.centre[step]).abs()
        scaled = moves / (self.spread[step] + 1e-9)
        scaled[:, :first] = 0
        return scaled.amax(1)


def _place(state: Arguments) -> Tensor:
    return torch.column_stack([state.wealth.log(), state.predictors])
