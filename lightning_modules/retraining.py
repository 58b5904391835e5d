"""A dual for another market of the same problem, trained briefly and in memory."""

from typing import Any

from lightning_modules.cash_flows.modules import LifeDualModule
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
_WITH_COSTS = {"steps": 60}
_LIFE_BRIEF = {"steps": 80, "paths": 64, "learning_rate": 2e-3}
_LIFE_THOROUGH = {"steps": 320, "learning_rate": 3e-3}


def retrain(
    run: FrozenRun, problem: Problem, seed: int, thorough: bool, accelerator: str
) -> FrozenRun:
    """The dual and its companion.

    For a lump sum without costs it starts from the myopic dual, which learns quicker than the
    run's: a redrawn slope, and with it the hedge, is often twice as large or of the other sign.
    The networks with costs or cash flows read the premia, so the run's carry over.
    """
    if problem.costs is None and problem.life is None:
        return train(
            problem, None, _THOROUGH if thorough else _BRIEF, seed, accelerator=accelerator
        )
    dual: Any = frozen_copy("dual", run.dual, problem)

    def trained_further(module: Any, changes: dict[str, Any], selection_paths: int) -> Any:
        recipe = recipe_for(problem, {"dual": changes}).dual
        device, observers = ranks.own_device(accelerator), Observers(False, [], None)
        fitting = Fitting(problem, None, seed, selection_paths, device, observers)
        fitting.fit(module(dual.requires_grad_(True), recipe))
        return frozen_copy("dual", dual)

    if problem.life is not None:
        dual = trained_further(LifeDualModule, _LIFE_THOROUGH if thorough else _LIFE_BRIEF, 64)
        return FrozenRun(dual, dual)
    if thorough:
        dual = trained_further(TradingDualModule, _WITH_COSTS, 128)
    return FrozenRun(dual, dual.companion)
