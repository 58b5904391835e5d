"""The learning rate: one cycle for the anchor fit, if there is one, and one for the objective."""

import math
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from samegrid.runs.recipe import DualRecipe, PolicyRecipe

_WARM_UP = 0.1


class OneCycle(LRScheduler):
    """A linear rise to the recipe's rate, then a cosine fall, over ``steps`` after the anchor.

    ``done`` steps were taken before this scheduler was made. Past its end the cycle repeats.
    """

    def __init__(
        self, optimiser: Optimizer, recipe: DualRecipe | PolicyRecipe, steps: int, done: int
    ) -> None:
        self.recipe, self.steps, self.done = recipe, max(1, steps), done
        super().__init__(optimiser)

    def get_lr(self) -> list[Any]:
        taken, anchor = self.done + self.last_epoch, self.recipe.anchor_steps
        if taken < anchor:
            peak, progress = self.recipe.anchor_learning_rate, (taken + 0.5) / anchor
        else:
            peak = self.recipe.learning_rate
            progress = ((taken - anchor) % self.steps + 0.5) / self.steps
        return [peak * _share_of_peak(progress)] * len(self.optimizer.param_groups)

    def state_dict(self) -> dict[str, Any]:
        """The position alone, so that a fit resumed with more steps gets a longer cycle."""
        return {"taken": self.done + self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.done, self.last_epoch = 0, state_dict["taken"]
        self._last_lr = self.get_lr()
        for group, rate in zip(self.optimizer.param_groups, self._last_lr, strict=True):
            group["lr"] = rate


def _share_of_peak(progress: float) -> float:
    if progress < _WARM_UP:
        return progress / _WARM_UP
    return 0.5 + 0.5 * math.cos(math.pi * (progress - _WARM_UP) / (1 - _WARM_UP))
