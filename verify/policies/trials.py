"""Light simulations of a policy alone. They choose states to ask it at, and enter no bound.

Proof: docs/user-policies.md, "The scan".
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from samegrid.engine.banks import Shocks
from samegrid.kinds.registry import kind_of
from samegrid.model.problem import Problem
from samegrid.model.state import Position, State, StepShocks
from verify.policies.arguments import Answer, Arguments, market_is_defined
from verify.policies.guard import GuardedPolicy

_ORDINARY_PATHS = 512
_LEAST_SPREAD = 0.05  # of the log of a sum of money that a rule may hold constant


class TrialDate(NamedTuple):
    market: State
    state: Arguments
    answer: Answer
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
        state = Arguments.of(problem, *portfolio.policy_arguments(market))
        state = moved(state) if moved and step else state
        answer = guard.answer(state)
        if problem.life is None:
            action = portfolio.act(market, answer.weights)
        else:  # spending is paid out of the wealth that was shown
            portfolio = state.household()
            action = portfolio.act(market, answer)
        date = TrialDate(market, state, answer, Position.of(action.weights, market.coefficients))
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


def generator_of(bank: Shocks) -> torch.Generator:
    """For choices that go with this step of a bank."""
    entropy = np.random.SeedSequence(bank.seed, spawn_key=(int(bank.bank), bank.step))
    return torch.Generator().manual_seed(int(entropy.generate_state(1)[0]))


def normals(problem: Problem, paths: int, generator: torch.Generator) -> Tensor:
    width = kind_of(problem).shock_count(problem)
    return torch.randn(paths, width, dtype=torch.float64, generator=generator)


def uniforms(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.rand(shape, dtype=torch.float64, generator=generator)


@dataclass(frozen=True)
class PathStatistics:
    """What the policy does on ordinary paths, date by date."""

    problem: Problem
    exposure: Tensor  # the mean of Aᵀπ, (dates, assets)
    risk: Tensor  # the root mean square of its length, (dates,)
    centre: Tensor  # of the coordinates of ``_place``, (dates, ·)
    spread: Tensor  # their standard deviations

    @classmethod
    def of(cls, guard: GuardedPolicy, generator: torch.Generator) -> "PathStatistics":
        def figures(decision: TrialDate) -> tuple[Tensor, ...]:
            exposure, place = decision.held.exposure, _place(guard.problem, decision.state)
            return (
                exposure.mean(0),
                exposure.square().sum(1).mean().sqrt(),
                place.mean(0),
                place.std(0),
            )

        paths = follow(
            guard, _ORDINARY_PATHS, lambda _: normals(guard.problem, _ORDINARY_PATHS, generator)
        )
        exposure, risk, centre, spread = map(torch.stack, zip(*map(figures, paths), strict=True))
        if guard.problem.life is not None:
            spread[:, [0, -2, -1]] = spread[:, [0, -2, -1]].clamp(min=_LEAST_SPREAD)
        return cls(guard.problem, exposure, risk, centre, spread)

    def usual(self, step: int) -> tuple[Tensor, Tensor]:
        """The centre and the spread of log wealth and the predictors, each (1 + d,)."""
        count = 1 + len(self.problem.market.predictors)
        return self.centre[step, :count], self.spread[step, :count]

    def distances(self, step: int, state: Arguments, only_predictors: bool = False) -> Tensor:
        """In standard deviations, along the most unusual coordinate."""
        moves = (_place(self.problem, state) - self.centre[step]).abs()
        scaled = moves / (self.spread[step] + 1e-9)
        if only_predictors:
            scaled[:, 0] = scaled[:, 1 + state.predictors.shape[1] :] = 0
        return scaled.amax(1)


def _place(problem: Problem, state: Arguments) -> Tensor:
    """Log wealth and the predictors. A life has the log of its cash on hand first, and the logs of
    its wage and last spending at the end."""
    if problem.life is None:
        return torch.column_stack([state.wealth.log(), state.predictors])
    household = state.household()
    money = household.cash(problem.step_length), household.wage, household.last_spending
    cash, *rest = (part.clamp(min=1e-300).log() for part in money)
    return torch.column_stack([cash, state.predictors, *rest])
