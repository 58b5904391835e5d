"""The stages of a run, in order, from wherever the run folder left off."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger
from torch import nn

from lightning_modules.callbacks import Listener
from lightning_modules.fitting import Fitting, Observers
from lightning_modules.methods import stages
from lightning_modules.stage import StageModule
from samegrid.errors import InputError
from samegrid.files import arguments
from samegrid.jobs import ranks
from samegrid.model.mixture_market import MixtureMarket
from samegrid.model.problem import Problem
from samegrid.networks.base import StateNetwork
from samegrid.runs.checkpoints import frozen_copy, thaw
from samegrid.runs.defaults import changed_recipe, defaults_for
from samegrid.runs.differences import problem_difference
from samegrid.runs.folder import RunFolder
from samegrid.runs.frozen import FrozenRun, save_stage
from samegrid.runs.recipe import Recipe, checked_seed


def train(
    problem: Problem,
    folder: str | Path | None = None,
    recipe: Recipe | dict[str, Any] | None = None,
    seed: int = 0,
    *,
    accelerator: str = "auto",
    listener: Listener | None = None,
    logger: Logger | Iterable[Logger] | None = None,
    callbacks: Callback | Iterable[Callback] | None = None,
    network: nn.Module | None = None,
) -> FrozenRun:
    """Train a dual and then a policy, and return them frozen, ready for ``verify.certify``.

    Args:
        problem: From ``samegrid.load_problem``, ``samegrid.fit`` or ``Problem.from_moments``.
        folder: Where to keep the run; with none, nothing is written. Stages that it already holds
            are kept, and an interrupted one is resumed. A folder of other files is refused.
        recipe: The networks' sizes, the steps and the learning rates. A dict changes only what it
            names in the problem's default recipe, or in the folder's.
        seed: Of the initial weights and of every path.
        accelerator: ``auto``, ``cpu`` or ``cuda``.
        listener: A function that gets each point of the training curves, as a dict.
        logger: Lightning loggers. They get the metrics that ``DualModule`` lists.
        callbacks: Lightning callbacks. ``EarlyStopping`` and ``ModelCheckpoint`` start afresh in
            each stage. A stage with nothing to learn calls none.
        network: Your own hidden layers, as for ``DualModule.for_problem``.

    >>> import samegrid
    >>> recipe = {"dual": {"steps": 8}, "policy": {"steps": 2}, "selection_paths": 256}
    >>> run = train(samegrid.load_problem("two_asset"), recipe=recipe)
    >>> run.training_curves().loc["dual", "score"].dropna().index.tolist()
    [0, 8]
    """
    arguments.of_type(problem, Problem, "problem", "Load one with samegrid.load_problem.")
    root = None if folder is None else arguments.path(folder, "folder")
    observers = Observers(
        arguments.list_of(logger, Logger, "logger") or False,
        arguments.list_of(callbacks, Callback, "callbacks"),
        listener,
    )
    run = None if root is None else RunFolder(root)
    if run is not None:
        ranks.on_first(run.check_free_for_training)
    defaults = ranks.on_first(lambda: defaults_for(problem.document(), run))
    recipe, seed = changed_recipe(defaults, recipe), checked_seed(seed)
    if min(recipe.dual.paths, recipe.policy.paths, recipe.selection_paths) < ranks.count():
        raise InputError(
            f"each of the recipe's path counts must be at least {ranks.count()}, one a rank."
        )
    device = ranks.own_device(arguments.accelerator(accelerator))
    config = defaults | {"seed": seed, "recipe": asdict(recipe)}
    with ExitStack() as held:
        fitting = Fitting(problem, run, seed, recipe.selection_paths, device, observers)
        return _run_stages(fitting, recipe, config, network, held)


def _run_stages(
    fitting: Fitting,
    recipe: Recipe,
    config: dict[str, Any],
    network: nn.Module | None,
    held: ExitStack,
) -> FrozenRun:
    problem, run = fitting.problem, fitting.folder
    grid, starts = _training_grid(problem, recipe), stages(problem, recipe)
    module = None
    if network is not None:  # before the claim, so that a refused network leaves no folder
        module = first_module(problem, recipe, fitting.seed, network)
        config["network"] = module.network.layout_sha256()
    if run is not None:
        ranks.on_first(lambda: _claim(run, problem, config, held))
    frozen: dict[str, Any] = {}
    curves = run.read_curves() if run is not None else {}
    for role, start in starts.items():
        if run is not None and ranks.on_first(run.frozen(role).exists):
            frozen[role] = _finished(problem, run, role)
        else:
            partner = next((frozen_copy(*done, grid) for done in frozen.items()), None)
            module = module or start(grid, recipe, fitting.seed, partner)
            curves[role] = fitting.fit(module)
            frozen[role] = frozen_copy(role, module.network, problem)
            if run is not None:
                ranks.on_first(lambda role=role: save_stage(run, role, frozen[role], curves))  # type: ignore[misc]
        module = None
    if run is None:
        return FrozenRun(frozen["dual"], frozen["policy"], config, curves)
    return FrozenRun(frozen["dual"], frozen["policy"], run.read_config(), curves, run.root)


def first_module(problem: Problem, recipe: Recipe, seed: int, network: nn.Module) -> StageModule:
    """The first stage's untrained module, round a user's network."""
    start = next(iter(stages(problem, recipe).values()))
    module = start(_training_grid(problem, recipe), recipe, seed, None)
    module.adopt(network)
    return module


def _training_grid(problem: Problem, recipe: Recipe) -> Problem:
    """A network reads the time left and not the date's number, so its weights suit any grid."""
    if recipe.dates is None or recipe.dates >= problem.steps:
        return problem
    if problem.life is not None or isinstance(problem.market, MixtureMarket):
        raise InputError("recipe.dates does not serve cash flows, regimes or scenarios. Remove it.")
    if problem.costs is not None or problem.market.stored_section() is None:
        raise InputError(
            "recipe.dates serves neither trading costs nor a market written in Python. Remove it."
        )
    return replace(problem, steps=recipe.dates)


def _claim(run: RunFolder, problem: Problem, config: dict[str, Any], held: ExitStack) -> None:
    finished = run.frozen("dual").exists() and run.frozen("policy").exists()
    if not (finished or run.is_locked_here()):
        held.enter_context(run.locked())
    run.claim(problem.document(), config)


def _finished(problem: Problem, run: RunFolder, role: str) -> StateNetwork:
    market = problem.market if "python" in problem.document()["market"] else None
    network: StateNetwork = thaw(run.frozen(role), role, market)
    if difference := problem_difference(network.problem.document(), problem.document()):
        raise InputError(f"{run.frozen(role)} comes from another problem: {difference}.")
    return network
