"""A dual for another market of the same problem, trained briefly and in memory."""

from lightning_modules.training import train
from samegrid.model.problem import Problem
from samegrid.runs.frozen import FrozenRun

_BRIEF = {"dual": {"steps": 24, "paths": 128}, "policy": {"steps": 0}, "selection_paths": 128}
_THOROUGH = {"policy": {"steps": 0}, "selection_paths": 512}


def retrain(
    run: FrozenRun, problem: Problem, seed: int, thorough: bool, accelerator: str
) -> FrozenRun:
    """The dual and its companion. It starts from the myopic dual, which is nearer than the run's:
    a redrawn slope, and with it the hedge, is often twice as large or of the other sign."""
    return train(problem, None, _THOROUGH if thorough else _BRIEF, seed, accelerator=accelerator)
