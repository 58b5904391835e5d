"""A user's script: every kind under `Trainer(devices=2)`, with Lightning's defaults."""

import json
import sys
from pathlib import Path

from pytorch_lightning import Trainer

from datamodules import BrownianDataModule
from lightning_modules import DualModule, PrimalModule
from samegrid import Problem

RECIPE = {"dual": {"paths": 32, "width": 8}, "selection_paths": 32}


def fitted(problem, **options):
    """Both modules after a short fit."""
    data = BrownianDataModule.for_problem(problem, RECIPE, epoch_steps=4)
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_checkpointing"), False)
    quiet |= {"enable_model_summary": False, "accelerator": "cpu", "max_epochs": 1}
    dual = DualModule.for_problem(problem, RECIPE)
    Trainer(**quiet | options).fit(dual, data)
    primal = PrimalModule.for_problem(problem, dual)
    (trainer := Trainer(**quiet | options)).fit(primal, data)
    return dual, primal, trainer


if __name__ == "__main__":
    results, folder = {}, Path(sys.argv[1])
    for kind, document in json.loads((folder / "problems.json").read_text()).items():
        dual, primal, trainer = fitted(Problem.from_document(document), devices=2)
        results[kind] = dual.steps_done, primal.steps_done, dual.last_score, primal.last_score
    if trainer.is_global_zero:
        (folder / "results.json").write_text(json.dumps(results))
