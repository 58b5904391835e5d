"""What the primal and dual modules share: the optimiser, its schedule and held-out scoring."""

import math
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from lightning_modules.metrics import PathMeans
from samegrid.errors import Failure
from samegrid.jobs import ranks
from samegrid.model.utility import ResidualMeans
from samegrid.networks.base import StateNetwork
from samegrid.runs.recipe import DualRecipe, PolicyRecipe
from samegrid.simulation.banks import Shocks

_WARM_UP = 0.1
_SCORING_PATHS = 4096


class StageModule(LightningModule):
    """Trains ``network``. A batch is an address in the training bank, whose step counts from 1.

    Subclasses give ``loss``, and a held-out score (lower is better) as a function of the means
    of ``figures``.
    """

    role: str
    score_name = "residual"
    figure_count = len(ResidualMeans._fields)

    def __init__(self, network: StateNetwork, recipe: DualRecipe | PolicyRecipe) -> None:
        super().__init__()
        self.network, self.recipe = network, recipe
        self.held_out = PathMeans(self.figure_count)
        self.steps_done = 0
        self.optimiser_state: dict[str, Any] | None = None
        self.last_score = math.inf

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

    def score(self, means: Tensor) -> Tensor:
        """The residual at its best y, from the means of ``residual_figures``."""
        return self.network.problem.utility.least_residual(ResidualMeans(*means))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # The gradients of a residual near 1e-9 lie below Adam's usual epsilon.
        optimiser = torch.optim.Adam(
            self.network.parameters(), betas=(0.9, 0.95), eps=1e-12, fused=True
        )
        if self.optimiser_state is not None:
            optimiser.load_state_dict(self.optimiser_state)
        return optimiser

    def training_step(self, batch: Shocks, batch_index: int) -> Tensor:
        optimiser, anchor = self.trainer.optimizers[0], self.recipe.anchor_steps
        if batch.step <= anchor:
            peak, progress = self.recipe.anchor_learning_rate, (batch.step - 0.5) / anchor
        else:
            peak, progress = (
                self.recipe.learning_rate,
                (batch.step - anchor - 0.5) / self.recipe.steps,
            )
        if batch.step == anchor + 1:
            optimiser.state.clear()  # the anchor's gradients have another scale
        optimiser.param_groups[0]["lr"] = peak * _one_cycle(progress)
        loss = self.loss(batch)
        if not loss.isfinite():
            raise Failure(
                f"training the {self.role} diverged at step {batch.step}. Lower "
                f"recipe.{self.role}.learning_rate, and check the problem's units."
            )
        self.steps_done = batch.step
        return loss

    def validation_step(self, batch: Shocks, batch_index: int) -> None:
        for part in batch.split(_SCORING_PATHS):
            self.held_out.update(self.figures(part))

    def on_validation_epoch_end(self) -> None:
        score = self.score(self.held_out.compute().reshape(-1))
        self.held_out.reset()
        self.last_score = float(score)
        self.forget()

    def forget(self) -> None:
        """A resumed run starts with empty QP caches, so an unbroken one empties them too."""
        for module in self.modules():
            if isinstance(module, StateNetwork):
                module.program.forget()


def global_mean(values: Tensor) -> Tensor:
    """The mean over all ranks' paths, with the gradient that DDP should average."""
    own = values.sum()
    count, total = ranks.total(torch.stack([own.new_full((), values.numel()), own]))
    return (total + ranks.count() * (own - own.detach())) / count


def _one_cycle(progress: float) -> float:
    if progress < _WARM_UP:
        return progress / _WARM_UP
    return 0.5 + 0.5 * math.cos(math.pi * (progress - _WARM_UP) / (1 - _WARM_UP))
