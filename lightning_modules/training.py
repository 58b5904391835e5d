"""The stages of a run, in order, from wherever the run folder left off."""

import json
import logging
import warnings
from dataclasses import asdict
from pathlib import Path

import torch

from datamodules import BrownianDataModule
from lightning_modules.callbacks import Listener, Selection, StageProgress
from lightning_modules.cluster import new_trainer
from lightning_modules.methods import stages
from lightning_modules.stage import StageModule
from samegrid.errors import InputError
from samegrid.files.storage import strict_json, write_atomically
from samegrid.jobs import ranks
from samegrid.model.problem import Problem
from samegrid.networks.base import StateNetwork
from samegrid.runs.checkpoints import freeze, thaw
from samegrid.runs.differences import problem_difference
from samegrid.runs.folder import RunFolder
from samegrid.runs.recipe import Recipe


def train(
    problem: Problem,
    folder: str | Path,
    recipe: Recipe | None = None,
    seed: int = 0,
    *,
    accelerator: str = "auto",
    listener: Listener | None = None,
) -> None:
    """Train a dual and a policy, and freeze them in ``folder``.

    Stages that ``folder`` already holds are kept, and an interrupted one is resumed.
    ``listener`` gets each point of the training curves.
    """
    recipe, run = recipe or Recipe(), RunFolder(Path(folder))
    if min(recipe.dual.paths, recipe.policy.paths, recipe.selection_paths) < ranks.count():
        raise InputError(
            f"each of the recipe's path counts must be at least {ranks.count()}, one a rank."
        )
    ranks.on_first(lambda: run.claim(problem.document(), {"seed": seed, "recipe": asdict(recipe)}))
    device = ranks.own_device(accelerator)
    partner = None
    for role, start in stages(problem, recipe).items():
        if not ranks.on_first(run.frozen(role).exists):
            _fit(start(problem, recipe, seed, partner), run, recipe, seed, device, listener)
        partner = _frozen(problem, run, role)


def _frozen(problem: Problem, run: RunFolder, role: str) -> StateNetwork:
    market = problem.market if "python" in problem.document()["market"] else None
    network: StateNetwork = thaw(run.frozen(role), role, market)
    if difference := problem_difference(network.problem.document(), problem.document()):
        raise InputError(f"{run.frozen(role)} comes from another problem: {difference}.")
    return network


def _fit(
    module: StageModule,
    run: RunFolder,
    recipe: Recipe,
    seed: int,
    device: torch.device,
    listener: Listener | None,
) -> None:
    selection = Selection(module, run, listener)
    selection.restore()
    if module.trainable:
        steps = range(module.steps_done + 1, module.total_steps + 1)
        data = BrownianDataModule(seed, steps, module.recipe.paths, recipe.selection_paths)
        logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
        logging.getLogger("lightning_fabric").setLevel(logging.ERROR)
        with warnings.catch_warnings():
            # Lightning's advice on loader workers and its own deprecations mean nothing here.
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            trainer = new_trainer(device, [selection, StageProgress()], module.recipe.select_every)
            if selection.scored_step is None:
                trainer.validate(module, data, verbose=False)
            if steps:
                module.forget()
                trainer.fit(module, data)
            if selection.scored_step != module.total_steps:
                trainer.validate(module, data, verbose=False)
        module.network.load_state_dict(selection.best["weights"])
    selected = selection.best.get("step", 0)

    def finish() -> None:
        curves = json.loads(run.curves.read_text("utf-8")) if run.curves.exists() else {}
        curves[module.role] = selection.curve | {"selected_step": selected}
        write_atomically(run.curves, strict_json(curves))
        freeze(run.frozen(module.role), module.role, module.network, selected)
        run.progress(module.role).unlink(missing_ok=True)

    ranks.on_first(finish)
