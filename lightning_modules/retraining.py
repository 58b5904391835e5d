"""A dual for another market of the same problem, trained briefly and in memory."""

from typing import Any

from lightning_modules.costs.dual import TradingDualModule
from lightning_modules.fitting import Fitting, Observers
from lightning_modules.training import train
from samegrid.jobs import ranks
from samegrid.model.problem import Problem
from samegrid.runs.checkpoints import frozen_copy
from samegrid.runs.defaults import recipe_for
from samegrid.runs.frozen import FrozenRun

_BRIEF = {"dual": {"steps": 24, "paths": 128}, "policy": {"steps": 0}, "selection_paths": 128}
_THOROUGH = {"policy": {"steps": 0}, "selection_paths": 512}
_STEPS_WITH_COSTS, _SELECTION_WITH_COSTS = 60, 128


def retrain(
    run: FrozenRun, problem: Problem, seed: int, thorough: bool, accelerator: str
) -> FrozenRun:
    """The dual and its companion.

    Without costs it starts from the myopic dual, which learns quicker than the run's: a redrawn
    slope, and with it the hedge, is often twice as large or of the other sign.
    """
    if problem.costs is None:
        return train(
            problem, None, _THOROUGH if thorough else _BRIEF, seed, accelerator=accelerator
        )
    # The networks with costs read the premia, so the run's carry over to another market.
    dual: Any = frozen_copy("dual", run.dual, problem)
    if thorough:
        recipe = recipe_for(problem, {"dual": {"steps": _STEPS_WITH_COSTS}}).dual
        device, observers = ranks.own_device(accelerator), Observers(False, [], None)
        fitting = Fitting(problem, None, seed, _SELECTION_WITH_COSTS, device, observers)
        fitting.fit(TradingDualModule(dual.requires_grad_(True), recipe))
        dual = frozen_copy("dual", dual)
    return FrozenRun(dual, dual.companion)
