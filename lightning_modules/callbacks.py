"""Selection on the held-out bank, the files that let a stage resume, and the progress bar."""

import math
from collections.abc import Callable
from typing import Any

from pytorch_lightning import Callback, Trainer

from lightning_modules.stage import StageModule
from samegrid.errors import Failure, InputError
from samegrid.jobs import ranks
from samegrid.jobs.progress import progress_bar
from samegrid.runs.checkpoints import freeze
from samegrid.runs.folder import RunFolder
from samegrid.runs.records import load_record, save_record

Listener = Callable[[dict[str, float]], None]


class Selection(Callback):
    """Keeps the weights with the best held-out score, from the start or the anchor's end on.

    Each scoring also saves a snapshot and the optimiser's state. Batches and learning rates
    depend only on the step, so resuming from there repeats the unbroken run exactly.
    """

    def __init__(self, module: StageModule, folder: RunFolder, listener: Listener | None) -> None:
        self.module, self.folder, self.listener = module, folder, listener
        self.best: dict[str, Any] = {"score": math.inf}
        self.curve: dict[str, Any] = {"score_name": module.score_name, "loss": [], "scores": []}

    @property
    def scored_step(self) -> int | None:
        return self.curve["scores"][-1][0] if self.curve["scores"] else None

    def restore(self) -> None:
        path = self.folder.progress(self.module.role)
        record = ranks.on_first(lambda: load_record(path, "progress") if path.exists() else None)
        if record is None:
            return
        if record["problem"] != self.module.network.problem.sha256():
            raise InputError(
                f"{path} comes from another problem. Remove it to start this stage again."
            )
        self.module.network.load_state_dict(record["weights"])
        self.module.optimiser_state, self.module.steps_done = record["optimiser"], record["step"]
        self.best, self.curve = record["best"], record["curve"]

    def on_train_batch_end(self, trainer: Trainer, _: Any, outputs: Any, *rest: Any) -> None:
        self.curve["loss"].append(float(outputs["loss"]))
        self._tell("loss", self.curve["loss"][-1])

    def on_validation_end(self, trainer: Trainer, _: Any) -> None:
        module, score = self.module, self.module.last_score
        if not math.isfinite(score):
            raise Failure(
                f"the {module.role}'s held-out score is not finite at step {module.steps_done}. "
                f"Check the problem's units, or lower recipe.{module.role}.learning_rate."
            )
        weights = {
            name: values.cpu().clone() for name, values in module.network.state_dict().items()
        }
        if score < self.best["score"] and module.steps_done >= module.recipe.anchor_steps:
            self.best = {"score": score, "step": module.steps_done, "weights": weights}
        self.curve["scores"].append([module.steps_done, score])
        self._tell(module.score_name, score)
        record = {
            "problem": module.network.problem.sha256(),
            "step": module.steps_done,
            "weights": weights,
            "optimiser": trainer.optimizers[0].state_dict() if trainer.optimizers else None,
            "best": self.best,
            "curve": self.curve,
        }

        def save() -> None:
            snapshot = self.folder.snapshot(module.role, module.steps_done)
            freeze(snapshot, module.role, module.network, module.steps_done)
            save_record(self.folder.progress(module.role), "progress", record)

        ranks.on_first(save)

    def _tell(self, name: str, value: float) -> None:
        if self.listener is not None:
            role = self.module.role
            self.listener({f"{role}/step": self.module.steps_done, f"{role}/{name}": value})


class StageProgress(Callback):
    """Lightning's own bar writes to standard output, which is kept for results."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.bar = progress_bar(
            f"training the {module.role}", module.total_steps, module.steps_done
        )

    def on_train_batch_end(self, trainer: Trainer, module: Any, *rest: Any) -> None:
        if math.isfinite(module.last_score):
            self.bar.set_postfix({module.score_name: f"{module.last_score:.3g}"}, refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()
