"""The files that let an interrupted stage go on."""

from typing import Any

from pytorch_lightning import Callback, Trainer

from lightning_modules.callbacks import Curves, Selection, copied_weights
from lightning_modules.stage import StageModule
from samegrid.errors import InputError
from samegrid.jobs import ranks
from samegrid.model.problem import Problem
from samegrid.runs.checkpoints import freeze
from samegrid.runs.folder import RunFolder
from samegrid.runs.records import load_record, save_record


class Resumption(Callback):
    """Saves a snapshot and the stage's whole state at each scoring, after the other callbacks.

    Batches and learning rates depend only on the step, so resuming from there repeats the unbroken
    run exactly.
    """

    def __init__(
        self, folder: RunFolder, declared: Problem, selection: Selection, curves: Curves
    ) -> None:
        self.folder, self.declared = folder, declared
        self.selection, self.curves = selection, curves

    def restore(self, module: StageModule) -> None:
        path = self.folder.progress(module.role)
        record = ranks.on_first(lambda: load_record(path, "progress") if path.exists() else None)
        if record is None:
            return
        if record["problem"] != module.network.problem.sha256():
            raise InputError(
                f"{path} comes from another problem. Remove it to start this stage again."
            )
        module.restore_weights(record["weights"])
        module.optimiser_state, module.steps_done = record["optimiser"], record["step"]
        self.selection.best, self.curves.points = record["best"], record["curve"]

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        role, step = module.role, module.steps_done
        record = {
            "problem": module.network.problem.sha256(),
            "step": step,
            "weights": copied_weights(module),
            "optimiser": trainer.optimizers[0].state_dict() if trainer.optimizers else None,
            "best": self.selection.best,
            "curve": self.curves.points,
        }

        def save() -> None:
            freeze(self.folder.snapshot(role, step), role, module.network, step, self.declared)
            save_record(self.folder.progress(role), "progress", record)

        ranks.on_first(save)
