"""Paths under the real law, which need no dual."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from samegrid.engine.banks import Shocks
from samegrid.model.problem import Problem
from samegrid.model.state import Portfolio, Position, State
from samegrid.networks.base import Policy


class RealStep(NamedTuple):
    state: State
    traded: Tensor  # z
    orthogonal: Tensor  # w


def real_steps(problem: Problem, shocks: Shocks) -> Iterator[RealStep]:
    """The market alone."""
    assets, state = len(problem.market.assets), State.today(problem, shocks.count, shocks.device)
    _, stream = shocks.stream(problem.steps, assets + state.predictors.shape[1])
    for noise in stream:
        traded, orthogonal = noise[:, :assets], noise[:, assets:]
        yield RealStep(state, traded, orthogonal)
        state = state.after(traded, orthogonal)


def real_wealth(problem: Problem, policy: Policy, shocks: Shocks) -> Iterator[tuple[State, Tensor]]:
    """Each date's state, with the policy's log wealth after that date. Differentiable."""
    portfolio = None
    for state, traded, _ in real_steps(problem, shocks):
        portfolio = portfolio or Portfolio.starting_at(state)
        position = Position.of(policy(*portfolio.policy_arguments(state)), state.coefficients)
        portfolio = portfolio.after(state, position, traded)
        yield state, portfolio.log_wealth
