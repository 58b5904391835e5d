"""The backward recursion, and the choice of a grid that covers the states that matter."""

import numpy as np

from samegrid.errors import Failure, InputError
from samegrid.model.constraints import Array
from samegrid.reference.bellman import Bellman
from samegrid.reference.grid import ExpectedContinuation, PredictorGrid

_MOST_STORED_VALUES = 50_000_000
_PILOT_NODES = 21
_PILOT_PATHS = 256
_PILOT_ROUNDS = 8


def backward(bellman: Bellman, grid: PredictorGrid) -> list[ExpectedContinuation]:
    """The continuation that the investor faces at each step."""
    steps = bellman.problem.steps
    _check_size(grid.size, steps)
    states, best = grid.states, None
    continuations = [ExpectedContinuation(grid, np.zeros(grid.size))]
    for step in range(steps - 1, 0, -1):
        best = bellman.at(step).optimise(continuations[-1], states, best)
        continuations.append(ExpectedContinuation(grid, best.log_continuation))
    return continuations[::-1]


def covering_box(bellman: Bellman, reach: float) -> tuple[Array, Array]:
    """A box that holds ``reach`` standard deviations of the state at every date, under both laws.

    The value is an average under the law tilted by ``X^(1-γ) q*``, which over a long horizon
    drifts far from the real-world one. It depends on the solution, so coarse solutions find it.
    """
    low, high = _real_world_box(bellman, reach)
    if not len(low):
        return low, high
    for _ in range(_PILOT_ROUNDS):
        grid = PredictorGrid.spanning(low, high, _PILOT_NODES)
        tilted_low, tilted_high = _tilted_box(bellman, backward(bellman, grid), reach)
        growth = np.maximum(low - tilted_low, tilted_high - high) / (high - low)
        low, high = np.minimum(low, tilted_low), np.maximum(high, tilted_high)
        if growth.max() < 0.15:
            return low, high
    raise Failure(
        "no grid holds the predictors once paths are weighed by utility. Shorten the horizon, or "
        "limit the weights."
    )


def _real_world_box(bellman: Bellman, reach: float) -> tuple[Array, Array]:
    mean = bellman.start
    identity = np.eye(mean.shape[1])
    transition, covariance = bellman.drifted(identity).T, 0 * identity
    low = high = mean[0]
    for _ in range(bellman.problem.steps):
        mean = bellman.drifted(mean)
        covariance = transition @ covariance @ transition.T + identity
        spread = reach * np.sqrt(covariance.diagonal())
        low, high = np.minimum(low, mean[0] - spread), np.maximum(high, mean[0] + spread)
        _check_size(np.prod(high - low), bellman.problem.steps)
    return low - 1, high + 1


def _tilted_box(
    bellman: Bellman, continuations: list[ExpectedContinuation], reach: float
) -> tuple[Array, Array]:
    generator = np.random.default_rng(0)
    states = bellman.start.repeat(_PILOT_PATHS, axis=0)
    low = high = bellman.start[0]
    best = None
    for step, continuation in enumerate(continuations):
        best = bellman.at(step).optimise(continuation, states, best)
        states = best.centres + best.hedge + generator.standard_normal(states.shape)
        mean, spread = states.mean(axis=0), reach * states.std(axis=0)
        low, high = np.minimum(low, mean - spread), np.maximum(high, mean + spread)
    return low, high


def _check_size(nodes: float, steps: int) -> None:
    if nodes * steps > _MOST_STORED_VALUES:
        raise InputError(
            f"the reference would need {nodes:.3g} nodes or more on each of {steps} steps; its "
            f"limit is {_MOST_STORED_VALUES:,} in all. Use fewer nodes or steps, and check for a "
            "predictor that does not revert or two that are nearly the same."
        )
