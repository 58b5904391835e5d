"""One stage of ``train``: fit a module, and leave it with its best weights."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint

from datamodules import BrownianDataModule
from lightning_modules.callbacks import Curves, Listener, Selection, StageProgress
from lightning_modules.cluster import new_trainer
from lightning_modules.resuming import Resumption
from lightning_modules.stage import StageModule
from samegrid.model.problem import Problem
from samegrid.runs.folder import RunFolder


class Observers:
    """The user's logger, callbacks and listener, which follow both stages."""

    def __init__(self, logger: Any, callbacks: list[Callback], listener: Listener | None) -> None:
        self.logger, self.callbacks, self.listener = logger, callbacks, listener
        self._at_first = [
            (callback, copy.deepcopy(callback.state_dict()))
            for callback in callbacks
            if isinstance(callback, EarlyStopping | ModelCheckpoint)
        ]

    def start_stage(self) -> None:
        """The stages score different networks, so one's best must not stop or outrank the next."""
        for callback, state in self._at_first:
            place = {"dirpath": callback.dirpath} if isinstance(callback, ModelCheckpoint) else {}
            callback.load_state_dict(copy.deepcopy(state) | place)


@dataclass(frozen=True)
class Fitting:
    problem: Problem  # as declared; a module may have it on fewer dates
    folder: RunFolder | None
    seed: int
    selection_paths: int
    device: torch.device
    observers: Observers

    def fit(self, module: StageModule) -> dict[str, Any]:
        """Returns the stage's entry in ``curves.json``."""
        selection, curves = Selection(), Curves(module, self.observers.listener)
        callbacks: list[Callback] = [selection, curves, StageProgress()]
        if self.folder is not None:
            callbacks.append(resumption := Resumption(self.folder, self.problem, selection, curves))
            resumption.restore(module)
        if module.trainable and (module.total_steps or module.role == "dual"):
            with quiet_lightning():
                self._run(module, callbacks, curves)
        if "weights" in selection.best:  # none, if it was stopped during the anchor fit
            module.network.load_state_dict(selection.best["weights"])
        return curves.points | {"selected_step": selection.best.get("step", module.steps_done)}

    def _run(self, module: StageModule, callbacks: list[Callback], curves: Curves) -> None:
        steps = range(module.steps_done + 1, module.total_steps + 1)
        data = BrownianDataModule(self.seed, steps, module.recipe.paths, self.selection_paths)
        module.follows_recipe = True
        module.logs_loss = bool(self.observers.logger or self.observers.callbacks)
        self.observers.start_stage()
        trainer = new_trainer(
            self.device,
            callbacks + self.observers.callbacks,
            module.recipe.select_every,
            self.observers.logger,
        )
        if curves.scored_step is None:
            trainer.validate(module, data, verbose=False)
        if steps:
            module.forget()
            trainer.fit(module, data)
        if curves.scored_step != module.steps_done:
            trainer.validate(module, data, verbose=False)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Lightning's advice on loader workers and its own deprecations mean nothing here."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
