"""Paths under the real law, which need no dual.

Proof: docs/method.md, "The problem".
"""

from collections.abc import Iterator
from typing import NamedTuple

from samegrid.engine.banks import Shocks
from samegrid.jobs import progress
from samegrid.model.problem import Problem
from samegrid.model.state import State, StepShocks


class RealStep(NamedTuple):
    state: State
    shocks: StepShocks


def real_steps(problem: Problem, shocks: Shocks, width: int | None = None) -> Iterator[RealStep]:
    """The market alone. ``width`` counts a date's shocks, if the kind has some of its own."""
    assets, state = len(problem.market.assets), State.today(problem, shocks.count, shocks.device)
    width = width or assets + len(problem.market.predictors)
    for noise in shocks.stream(problem.steps, width)[1]:
        drawn = StepShocks.of(noise, assets)
        progress.simulated(shocks.count, width)
        yield RealStep(state, drawn)
        state = state.after(*drawn)
