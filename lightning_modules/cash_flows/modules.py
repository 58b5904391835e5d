"""The two stages with cash flows. One network is both the dual and the policy."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_modules.cash_flows.losses import regression_losses
from lightning_modules.cash_flows.targets import Examples, round_of_examples
from lightning_modules.dual import DualModule
from lightning_modules.primal import PrimalModule
from lightning_modules.stage import global_mean, residual_summands
from lightning_modules.starting_point import life_network
from samegrid.engine.banks import Shocks
from samegrid.errors import InputError
from samegrid.kinds.cash_flows.sizing import ROUND_STEPS
from samegrid.kinds.cash_flows.step import CASH_FLOWS
from samegrid.model.problem import Problem
from samegrid.model.utility import ResidualMeans
from samegrid.runs.checkpoints import frozen_copy
from samegrid.runs.recipe import DualRecipe, Recipe

_STATES_A_STEP = 2048


class LifeDualModule(DualModule):
    """Each round walks new paths, takes a Newton step on the Euler equation along them, and fits
    the network to the result. The score is the residual as a share of the certainty equivalent.
    Called, the module gives spending and weights."""

    kind = CASH_FLOWS
    default_optimiser = "soap"
    network: Any

    def __init__(self, network: Any, recipe: DualRecipe) -> None:
        super().__init__(network, recipe)
        self._round: dict[Shocks, list[Examples]] = {}

    @classmethod
    def start(cls, problem: Problem, recipe: Recipe, seed: int, partner: None = None) -> Any:
        if recipe.dual.network != "hedge" or recipe.policy.network != "hedge":
            raise InputError(
                "the paper's networks know no cash flows, regimes or scenarios. "
                "Use the default recipe."
            )
        return cls(life_network(problem, recipe.dual, seed), recipe.dual)

    def forward(self, *state: Tensor) -> Any:
        return self.network(*state)

    def forget(self) -> None:
        super().forget()
        self._round = {}

    def loss(self, shocks: Shocks) -> Tensor:
        # A round never reaches past a scoring, where a resumed run would start.
        taken = (shocks.step - 1) % self.recipe.select_every % ROUND_STEPS
        first = replace(shocks, step=shocks.step - taken)
        if first not in self._round:
            self._round = {first: self._batches(first)}
        batches = self._round[first]
        losses = regression_losses(self.network, batches[taken % len(batches)])
        # Every parameter gets a gradient, as DDP asks.
        unused = 0 * sum(values.flatten()[0] for values in self.network.parameters())
        return global_mean(losses).log() + unused

    def _batches(self, shocks: Shocks) -> list[Examples]:
        """Each has some paths of every date, whatever the number of ranks."""
        dates = self.network.problem.steps
        count = min(ROUND_STEPS, dates, max(1, round(dates * self.recipe.paths / _STATES_A_STEP)))
        examples = round_of_examples(self.network, shocks)
        paths = torch.arange(shocks.first, shocks.first + shocks.count, device=shocks.device)
        batch = (examples.step + paths) % count
        return [Examples(*(part[batch == own] for part in examples)) for own in range(count)]

    def figures(self, shocks: Shocks) -> Tensor:
        return residual_summands(self.network, shocks)

    def score(self, means: Tensor) -> Tensor:
        return super().score(means) / ResidualMeans(*means).utility_weight


class LifePrimalModule(PrimalModule):
    """A copy of the dual's network, which needs no further training. A Trainer only scores it."""

    kind = CASH_FLOWS
    network: Any
    dual: Any

    @classmethod
    def start(cls, problem: Problem, recipe: Recipe, seed: int, dual: Any) -> Any:
        return cls(frozen_copy("policy", dual), recipe.policy, dual)

    @property
    def trainable(self) -> bool:
        return False

    def adopt(self, network: nn.Module) -> None:
        raise InputError(
            "with cash flows, regimes or scenarios the dual's network is the policy. "
            "Give network= to it."
        )

    @torch.no_grad()
    def loss(self, shocks: Shocks) -> Tensor:
        return self.score(self.figures(shocks).mean(1))

    def figures(self, shocks: Shocks) -> Tensor:
        return residual_summands(self.dual, shocks, self.network)

    def score(self, means: Tensor) -> Tensor:
        return super().score(means) / ResidualMeans(*means).utility_weight
