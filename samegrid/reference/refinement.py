"""How much the reference moves as its grid is refined: the measure of its own error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from samegrid.reference.solution import DEFAULT_NODES, Solution, solve

_PROBE_PATHS = 64


@dataclass(frozen=True)
class RefinementLevel:
    """One grid. The changes are from the level before it, and None on the first."""

    grid_shape: tuple[int, ...]
    certainty_equivalent: float
    certainty_equivalent_change: float | None
    policy_change: float | None  # the largest, in any weight at any date of 64 seeded paths


def refinement_table(problem: Problem, nodes: Sequence[int] | None = None) -> list[RefinementLevel]:
    """Solve with each count of ``nodes``: by default half, once and twice the usual density."""
    if nodes is None:
        usual = DEFAULT_NODES[min(len(problem.market.predictors), len(DEFAULT_NODES) - 1)]
        nodes = (usual // 2 + 1, usual, 2 * usual - 1) if problem.market.predictors else (usual,)
    table: list[RefinementLevel] = []
    coarser_weights = None
    for count in nodes:
        solution = solve(problem, nodes=count)
        value, weights = solution.certainty_equivalent, _weights_along_paths(solution)
        value_change = policy_change = None
        if coarser_weights is not None:
            value_change = value - table[-1].certainty_equivalent
            policy_change = float(np.abs(weights - coarser_weights).max())
        table.append(RefinementLevel(solution.grid_shape, value, value_change, policy_change))
        coarser_weights = weights
    return table


def _weights_along_paths(solution: Solution) -> Array:
    bellman, generator = solution._bellman, np.random.default_rng(0)
    states, weights = bellman.start.repeat(_PROBE_PATHS, axis=0), []
    for step in range(solution.problem.steps):
        weights.append(solution.weights(step, bellman.predictors(states)))
        states = bellman.drifted(states) + generator.standard_normal(states.shape)
    return np.array(weights)
