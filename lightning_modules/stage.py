"""What the primal and dual modules share: the optimiser, the steps and what they log."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_modules.metrics import PathMeans, estimated_loss
from lightning_modules.optimisers import optimiser_named
from lightning_modules.own_trainer import IdleWeight, check_trainer, is_mixed
from lightning_modules.prediction import predicted_paths
from lightning_modules.restorable import RestorableModule
from lightning_modules.schedule import OneCycle
from samegrid.engine.banks import Shocks
from samegrid.engine.ledger import PathLedger
from samegrid.engine.sampling import Law
from samegrid.engine.walk import walk
from samegrid.errors import Failure
from samegrid.jobs import ranks
from samegrid.kinds.registry import kind_of
from samegrid.model.utility import ResidualMeans
from samegrid.networks.base import StateNetwork
from samegrid.runs.recipe import DualRecipe, OptimiserName, PolicyRecipe

_SCORING_PATHS = 4096
_PATHS_A_WALK, _STEPS_A_WALK = 2048, 8


@contextmanager
def _no_gradients() -> Iterator[None]:
    """Not inference mode: a tensor cached under it would break a later fit."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class StageModule(RestorableModule):
    """Trains ``network``. A batch is an address in the training bank, whose step counts from 1.

    Subclasses give ``loss``, and a held-out score (lower is better) as a function of the means
    of ``figures``.
    """

    score_name = "residual"
    figure_count = len(ResidualMeans._fields)
    default_optimiser: OptimiserName = "adam"

    def __init__(self, network: StateNetwork, recipe: DualRecipe | PolicyRecipe) -> None:
        super().__init__(network, recipe)
        self.held_out = PathMeans(self.figure_count)
        self.follows_recipe = False  # or else the Trainer's length is the schedule's
        self.logs_loss = True  # it costs a twentieth of a small step
        self.optimiser_state: dict[str, Any] | None = None
        self.last_score = math.inf
        self.held_out_loss: dict[str, float] = {}  # the last score, in basis points or percent
        self.step_figures: dict[str, Tensor | float] = {}  # of the last optimiser step

    @property
    def trainable(self) -> bool:
        """With no predictor, or with log utility, there is no hedge to learn."""
        myopic = self.network.kind == "hedge" and self.network.problem.utility.myopic
        return len(self.network.matrices) > 0 and not myopic

    @property
    def total_steps(self) -> int:
        return self.recipe.anchor_steps + self.recipe.steps

    def loss(self, shocks: Shocks) -> Tensor:
        raise NotImplementedError

    def figures(self, shocks: Shocks) -> Tensor:
        raise NotImplementedError

    def batches_ahead(self, shocks: Shocks, most_paths: int = _PATHS_A_WALK) -> list[Shocks]:
        """This batch and the next few: a small walk costs mostly its Python calls, so they share.

        They never reach past a scoring, where a resumed run would start.
        """
        until_scoring = self.recipe.select_every - (shocks.step - 1) % self.recipe.select_every
        fitting = min(most_paths, _PATHS_A_WALK) // self.recipe.paths
        count = max(1, min(until_scoring, fitting, _STEPS_A_WALK))
        return [replace(shocks, step=step) for step in range(shocks.step, shocks.step + count)]

    def score(self, means: Tensor) -> Tensor:
        """The residual at its best y, from the means of ``residual_summands``."""
        return self.network.problem.utility.least_residual(ResidualMeans(*means))

    def adopt(self, network: nn.Module) -> None:
        """Train a user's module in place of the hidden layers."""
        if self.trainable:
            self.network.adopt(network)
        else:
            message = f"network is not used: this problem's {self.role} is exact without training."
            warnings.warn(message, stacklevel=3)

    def restore_weights(self, weights: dict[str, Tensor]) -> None:
        self.network.load_state_dict(weights)

    def forward(self, *state: Tensor) -> Tensor:
        """The policy's weights, (N, assets), for a policy's arguments."""
        weights: Tensor = self.network(*state)
        return weights

    def setup(self, stage: str) -> None:
        check_trainer(self.trainer)
        if not self.trainable:
            self.idle = IdleWeight()

    def new_optimiser(self) -> torch.optim.Optimizer:
        # Under mixed precision Lightning refuses to clip a fused optimiser's gradients.
        fused = not (self._trainer and is_mixed(self.trainer))
        name = self.recipe.optimiser or self.default_optimiser
        return optimiser_named(name, self.network.parameters(), fused)

    def configure_optimizers(self) -> Any:
        if not self.trainable:
            return None
        optimiser = self.new_optimiser()
        if self.optimiser_state is not None:
            optimiser.load_state_dict(self.optimiser_state)
        steps, done = self.recipe.steps, self.steps_done if self.follows_recipe else 0
        if not self.follows_recipe and 0 < self.trainer.estimated_stepping_batches < math.inf:
            steps = int(self.trainer.estimated_stepping_batches) - self.recipe.anchor_steps
        schedule = OneCycle(optimiser, self.recipe, steps, done)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Shocks, batch_index: int) -> Tensor:
        if batch.step == self.recipe.anchor_steps + 1 > 1:
            self.trainer.optimizers[0].state.clear()  # the anchor's gradients have another scale
        with torch.autocast(batch.device.type, enabled=False):
            loss = self.loss(batch)
        if not loss.isfinite():
            raise Failure(
                f"training the {self.role} diverged at step {batch.step}. Lower "
                f"recipe.{self.role}.learning_rate, and check the problem's units."
            )
        self.steps_done = batch.step
        if self.logs_loss:
            self._log({"train_loss": loss}, prog_bar=True, on_step=True, on_epoch=True)
            self._log({f"{self.role}/loss": loss})
        if self.trainable:
            return loss
        # DDP waits for a gradient of every weight, and refuses a step that is skipped.
        return loss.detach() + 0 * sum(values.sum() for values in self.parameters())

    def on_train_start(self) -> None:
        self._started = time.perf_counter(), self.global_step

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if not self.trainable:
            return
        gradients = [part.grad for part in self.network.parameters() if part.grad is not None]
        seconds, steps = time.perf_counter() - self._started[0], self.global_step - self._started[1]
        self.step_figures = {
            f"{self.role}/gradient_norm": nn.utils.get_total_norm(gradients, foreach=True),
            f"{self.role}/learning_rate": optimizer.param_groups[0]["lr"],
            f"{self.role}/steps_per_second": (steps + 1) / seconds,
        }
        if self.logs_loss:
            self._log(self.step_figures)

    def configure_gradient_clipping(self, *arguments: Any, **options: Any) -> None:
        if self.trainable:  # torch cannot clip an empty list of weights by value
            super().configure_gradient_clipping(*arguments, **options)

    @_no_gradients()
    def validation_step(self, batch: Shocks, batch_index: int) -> None:
        with torch.autocast(batch.device.type, enabled=False):
            for part in batch.split(_SCORING_PATHS):
                self.held_out.update(self.figures(part))

    def test_step(self, batch: Shocks, batch_index: int) -> None:
        self.validation_step(batch, batch_index)

    @_no_gradients()
    def predict_step(self, batch: Shocks, batch_index: int) -> dict[str, Tensor]:
        """The policy along real-world paths; see ``predicted_paths``."""
        with torch.autocast(batch.device.type, enabled=False):
            return predicted_paths(self.network.problem, self, batch)

    def on_validation_epoch_end(self) -> None:
        score = self._held_out_score()
        self.last_score = float(score)
        self._log({"val_loss": score}, prog_bar=True)
        self._log({f"{self.role}/{self.score_name}": score, **self.held_out_loss})

    def on_test_epoch_end(self) -> None:
        self._log({"test_loss": self._held_out_score()})

    def _log(self, figures: Mapping[str, Tensor | float], **options: Any) -> None:
        """Every rank has the same figures. Lightning would store a Python float as float32."""
        for name, value in figures.items():
            exact = torch.as_tensor(value, dtype=torch.float64)
            self.log(name, exact, batch_size=1, **options)

    @_no_gradients()
    def _held_out_score(self) -> Tensor:
        means = self.held_out.compute().reshape(-1)
        score = self.score(means)
        if len(means) == len(ResidualMeans._fields):
            loss = estimated_loss(self.network.problem, ResidualMeans(*means))
            self.held_out_loss = {f"{self.role}/{name}": value for name, value in loss.items()}
        self.held_out.reset()
        self.forget()
        return score

    def forget(self) -> None:
        """A resumed run starts with empty QP caches, so an unbroken one empties them too."""
        for module in self.modules():
            if isinstance(module, StateNetwork):
                module.program.forget()


def residual_summands(dual: StateNetwork, shocks: Shocks, *policy: StateNetwork) -> Tensor:
    """Of ``policy``, or of the dual's companion, (4, paths)."""
    kind, parts = kind_of(dual.problem), []
    for block in shocks.split(kind.block_paths(dual.problem, shocks.device)):
        ledger = PathLedger.of(walk(kind, dual, [block], Law.COMPANION, policy))
        parts.append(ledger.residual_summands(ledger.audited[0]))
    return torch.cat(parts, dim=1)


def global_mean(values: Tensor) -> Tensor:
    """The mean over all ranks' paths, with the gradient that DDP should average."""
    own = values.sum()
    count, total = ranks.total(torch.stack([own.new_full((), values.numel()), own]))
    return (total + ranks.count() * (own - own.detach())) / count
