"""A stage's curves, its selection on the held-out bank, and its progress bar."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from pytorch_lightning import Callback, Trainer
from torch import Tensor

from lightning_modules.stage import StageModule
from samegrid.errors import Failure
from samegrid.jobs.progress import progress_bar

Listener = Callable[[dict[str, float]], None]


class Curves(Callback):
    """Records the loss of each step and each held-out score, and tells ``listener``."""

    def __init__(self, module: StageModule, listener: Listener | None) -> None:
        self.module, self.listener = module, listener
        self.points: dict[str, Any] = {"score_name": module.score_name, "loss": [], "scores": []}

    @property
    def scored_step(self) -> int | None:
        return self.points["scores"][-1][0] if self.points["scores"] else None

    def on_train_batch_end(self, trainer: Trainer, _: Any, outputs: Any, *rest: Any) -> None:
        self.points["loss"].append(float(outputs["loss"]))
        self._tell("loss", self.points["loss"][-1], self.module.step_figures)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self.points["scores"].append([module.steps_done, module.last_score])
        self._tell(module.score_name, module.last_score, module.held_out_loss)

    def _tell(self, name: str, value: float, others: Mapping[str, Tensor | float]) -> None:
        if self.listener is not None:
            role = self.module.role
            point = {f"{role}/step": self.module.steps_done, f"{role}/{name}": value}
            self.listener(point | {key: float(figure) for key, figure in others.items()})


class Selection(Callback):
    """Keeps the weights with the best held-out score, from the start or the anchor's end on."""

    def __init__(self) -> None:
        self.best: dict[str, Any] = {"score": math.inf}

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        score, step = module.last_score, module.steps_done
        if not math.isfinite(score):
            raise Failure(
                f"the {module.role}'s held-out score is not finite at step {step}. "
                f"Check the problem's units, or lower recipe.{module.role}.learning_rate."
            )
        if score < self.best["score"] and step >= module.recipe.anchor_steps:
            self.best = {"score": score, "step": step, "weights": copied_weights(module)}


def copied_weights(module: StageModule) -> dict[str, Tensor]:
    return {name: values.cpu().clone() for name, values in module.network.state_dict().items()}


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
