"""From modules that a user's own Trainer fitted to a run that can be certified."""

from pathlib import Path

from lightning_modules.primal import PrimalModule
from lightning_modules.stage import StageModule
from samegrid.errors import InputError
from samegrid.runs.checkpoints import frozen_copy
from samegrid.runs.differences import problem_difference
from samegrid.runs.frozen import FrozenRun


def freeze(
    dual: StageModule, primal: StageModule | None = None, folder: str | Path | None = None
) -> FrozenRun:
    """A copy of the modules' present weights, which further training does not change.

    Args:
        dual: A ``DualModule``.
        primal: A ``PrimalModule`` of the same problem. With none, the policy is the dual's own.
        folder: A new folder in which to save the run.

    >>> import samegrid
    >>> from lightning_modules import DualModule
    >>> freeze(DualModule.for_problem(samegrid.load_problem("two_asset"))).problem.market.assets
    ('first', 'second')
    """
    _check_role(dual, "dual", "dual must be a DualModule")
    problem = dual.network.problem
    if primal is None:
        primal = PrimalModule.for_problem(problem, dual)
    _check_role(primal, "policy", "primal must be a PrimalModule")
    if difference := problem_difference(problem.document(), primal.network.problem.document()):
        raise InputError(f"the modules come from different problems: {difference}.")
    run = FrozenRun(
        frozen_copy("dual", dual.network),
        frozen_copy("policy", primal.network),
        {"seed": 0, "origin": "frozen from modules"},
    )
    return run if folder is None else run.save(folder)


def _check_role(module: object, role: str, rule: str) -> None:
    if not isinstance(module, StageModule) or module.role != role:
        raise InputError(f"{rule}; got {type(module).__name__}.")
