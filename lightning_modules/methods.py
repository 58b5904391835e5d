"""Which modules train a problem, and in what order."""

from collections.abc import Callable, Mapping
from typing import Any

from lightning_modules import starting_point
from lightning_modules.dual import DualModule
from lightning_modules.paper import BackpropPrimalModule, MomentDualModule
from lightning_modules.primal import PrimalModule
from lightning_modules.stage import StageModule
from samegrid.kinds.registry import kind_of
from samegrid.model.problem import Problem
from samegrid.runs.recipe import Recipe

Start = Callable[[Problem, Recipe, int, Any], StageModule]
"""``start(problem, recipe, seed, partner)``: an untrained module. ``partner`` is the network that
the stage before froze, and None in the first stage."""


def stages(problem: Problem, recipe: Recipe) -> Mapping[str, Start]:
    """How to start the ``dual`` and the ``policy``, in the order in which they are trained."""
    if kind_of(problem) is not DualModule.kind:
        return {base.role: base.serving(problem).start for base in (DualModule, PrimalModule)}
    # A market with no predictor has an exact dual, whatever the recipe.
    if recipe.dual.network != "hedge" and problem.market.predictors:
        return {"policy": _paper_policy, "dual": _paper_dual}
    hedged = recipe.policy.network == "hedge"
    return {"dual": DualModule.start, "policy": PrimalModule.start if hedged else _paper_policy}


def _paper_policy(problem: Problem, recipe: Recipe, seed: int, _: Any) -> StageModule:
    policy = starting_point.feasible_policy(problem, recipe.policy, seed)
    return BackpropPrimalModule(policy, recipe.policy)


def _paper_dual(problem: Problem, recipe: Recipe, seed: int, policy: Any) -> StageModule:
    dual = starting_point.distortion_dual(problem, recipe.dual, seed)
    return MomentDualModule(dual, recipe.dual, policy)
