"""Light simulations of a policy alone. They choose states to ask it at, and enter no bound.

Proof: docs/user-policies.md, "The scan".
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.kinds.registry import kind_of
from samegrid.model.problem import Problem
from samegrid.model.state import Position, State, StepShocks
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
    replace the state that it is shown, from the second date on."""
    problem, assets = guard.problem, len(guard.problem.market.assets)
    market = State.today(problem, paths)
    portfolio = kind_of(problem).portfolio.starting_at(market)
    for step in range(problem.steps):
        state = Arguments(*portfolio.policy_arguments(market))
        state = moved(state) if moved and step else state
        action = portfolio.act(market, guard(*state))
        date = TrialDate(market, state, Position.of(action.weights, market.coefficients))
        yield date
        drawn = StepShocks.of(shocks(date), assets)
        # Wild shocks can overflow, and a policy must still be shown numbers.
        after = portfolio.after(market, action, drawn)
        assert isinstance(after, tuple)
        portfolio = type(after)(*(part.nan_to_num(0.0) for part in after))
        market = _where_defined(market, market.after(*drawn))


def _where_defined(before: State, after: State) -> State:
    """A path that leaves the market's domain stays where it was."""
    defined = market_is_defined(after.problem, after.time, after.predictors)
    predictors = after.predictors.where(defined[:, None], before.predictors)
    return State(after.problem, after.step, predictors)


def normals(problem: Problem, paths: int, generator: torch.Generator) -> Tensor:
    width = kind_of(problem).shock_count(problem)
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
