"""The policy with costs: a copy of the dual's companion, which needs no further training."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_modules.primal import PrimalModule
from samegrid.engine.banks import Shocks
from samegrid.errors import InputError
from samegrid.kinds.costs.step import COSTS
from samegrid.model.problem import Problem
from samegrid.runs.checkpoints import frozen_copy
from samegrid.runs.recipe import Recipe


class TradingPrimalModule(PrimalModule):
    """The dual was fitted to this very policy's trades. A Trainer only scores it."""

    kind = COSTS
    network: Any
    dual: Any

    @classmethod
    def start(cls, problem: Problem, recipe: Recipe, seed: int, dual: Any) -> Any:
        return cls(frozen_copy("policy", dual.companion).requires_grad_(True), recipe.policy, dual)

    @property
    def trainable(self) -> bool:
        return False

    def adopt(self, network: nn.Module) -> None:
        raise InputError(
            "with costs the dual's module trains the policy too. Give network= to "
            "DualModule.for_problem, or to train."
        )

    @torch.no_grad()
    def loss(self, shocks: Shocks) -> Tensor:
        return self.score(self.figures(shocks).mean(1))
