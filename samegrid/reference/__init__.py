"""Exact solutions of small problems, to test certificates against.

The solvers share no code with training or verification, and neither may import them.
"""

from typing import Any

from samegrid.model.mixture_market import MixtureMarket
from samegrid.model.problem import Problem
from samegrid.reference.cash_flows.solution import LifeSolution, LifeValue, solve_life
from samegrid.reference.costs.solution import CostSolution, PolicyValue, solve_with_costs
from samegrid.reference.mixtures.solution import MixtureSolution
from samegrid.reference.moving_rate import MovingRateSolution, solve_moving_rate
from samegrid.reference.policy_error import PolicyError
from samegrid.reference.refinement import RefinementLevel, refinement_table
from samegrid.reference.solution import Solution
from samegrid.reference.solution import solve as solve_without_costs

__all__ = [
    "CostSolution",
    "LifeSolution",
    "LifeValue",
    "MixtureSolution",
    "MovingRateSolution",
    "PolicyError",
    "PolicyValue",
    "RefinementLevel",
    "Solution",
    "refinement_table",
    "solve",
    "solve_moving_rate",
]


def solve(problem: Problem, *, nodes: int | None = None, reach: float = 8.0) -> Any:
    """A `Solution`, a `CostSolution` if the problem has costs, or a `LifeSolution` with cash flows.

    Without costs, the market may have two predictors and any number of assets. With costs, it has
    one asset and at most one predictor, or two assets and none. The grid has at least ``nodes``
    on each axis, and covers ``reach`` standard deviations of the predictors at every date.
    With cash flows, it has one asset and no predictor, and ``reach`` is that of the wage.
    A lump sum with regimes or scenarios gets a `MixtureSolution`, with ``nodes`` beliefs.
    """
    if problem.life is not None:
        return solve_life(problem, nodes, reach)
    if isinstance(problem.market, MixtureMarket):
        return MixtureSolution(problem, nodes)
    if problem.costs is None:
        return solve_without_costs(problem, nodes=nodes, reach=reach)
    return solve_with_costs(problem, nodes, reach)
