"""The stages of a run, in order, from wherever the run folder left off."""

import json
import logging
import warnings
from dataclasses import asdict
from pathlib import Path

import torch

from datamodules import BrownianDataModule
from lightning_modules import starting_point
from lightning_modules.callbacks import Listener, Selection, StageProgress
from lightning_modules.cluster import new_trainer
from lightning_modules.dual import DualModule
from lightning_modules.paper import BackpropPrimalModule, MomentDualModule
from lightning_modules.primal import PrimalModule
from lightning_modules.stage import StageModule
from samegrid.errors import InputError
from samegrid.files.storage import strict_json, write_atomically
from samegrid.jobs import ranks
from samegrid.model.problem import Problem
from samegrid.networks.base import StateNetwork
from samegrid.networks.hedge import HedgeDual, HedgePolicy
from samegrid.runs.differences import first_difference
from samegrid.runs.folder import RunFolder
from samegrid.runs.frozen import freeze, thaw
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
    # A market with no predictor has an exact dual, whatever the recipe.
    hedged = recipe.dual.network == "hedge" or not problem.market.predictors
    for role in ("dual", "policy") if hedged else ("policy", "dual"):
        if ranks.on_first(run.frozen(role).exists):
            _frozen(problem, run, role)
            continue
        module = _module(role, hedged, problem, run, recipe, seed)
        _fit(module, run, recipe, seed, device, listener)


def _frozen(problem: Problem, run: RunFolder, role: str) -> StateNetwork:
    market = problem.market if "python" in problem.document()["market"] else None
    network: StateNetwork = thaw(run.frozen(role), role, market)
    if difference := first_difference(network.problem.document(), problem.document()):
        raise InputError(f"{run.frozen(role)} comes from another problem: {difference}.")
    return network


def _module(
    role: str, hedged: bool, problem: Problem, run: RunFolder, recipe: Recipe, seed: int
) -> StageModule:
    if role == "dual" and hedged:
        return DualModule(starting_point.hedge_dual(problem, recipe.dual, seed), recipe.dual)
    if role == "dual":
        candidate = starting_point.distortion_dual(problem, recipe.dual, seed)
        return MomentDualModule(candidate, recipe.dual, _frozen(problem, run, "policy"))
    if recipe.policy.network != "hedge":
        policy = starting_point.feasible_policy(problem, recipe.policy, seed)
        return BackpropPrimalModule(policy, recipe.policy)
    dual = _frozen(problem, run, "dual")
    assert isinstance(dual, HedgeDual)
    return PrimalModule(HedgePolicy.companion_of(dual), recipe.policy, dual)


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
