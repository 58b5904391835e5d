"""The dual with costs: first improve the companion, then fit the shadow spread to its trades."""

import math
from dataclasses import replace
from itertools import cycle
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_modules.costs.losses import decrements, hedged_log_wealth, improvement_losses
from lightning_modules.costs.paths import Paths, simulate
from lightning_modules.costs.starting_point import starting_dual
from lightning_modules.dual import DualModule
from lightning_modules.schedule import OneCycle
from lightning_modules.stage import global_mean
from samegrid.engine.banks import Shocks
from samegrid.errors import InputError
from samegrid.kinds.costs.dual import TradingDual
from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.kinds.costs.released import HoldingsReadingDual
from samegrid.kinds.costs.step import COSTS
from samegrid.model.problem import Problem
from samegrid.runs.recipe import DualRecipe, Recipe

_IMPROVING_SHARE = 0.4
_IMPROVING_RATE = 0.6  # over the recipe's
_WHILE_IMPROVING, _AFTERWARDS = (15, 1), (50, 3)  # a walk's batches, and the readings of each
_NOTHING = 1e-16  # an exact dual leaves no residual


class TradingDualModule(DualModule):
    """The first two fifths of the steps are policy iteration, with the ramps as the critic. The
    rest hold the companion still, and minimise the log of its residual."""

    kind = COSTS
    default_optimiser = "soap"
    network: Any

    def __init__(self, network: TradingDual, recipe: DualRecipe) -> None:
        super().__init__(network, recipe)  # type: ignore[arg-type]
        self.improving_steps = int(_IMPROVING_SHARE * recipe.steps)  # in batches
        self._paths: dict[Shocks, Paths] = {}

    @classmethod
    def start(cls, problem: Problem, recipe: Recipe, seed: int, partner: None = None) -> Any:
        if recipe.dual.network != "hedge" or recipe.policy.network != "hedge":
            raise InputError("the paper's networks know no costs. Use the default recipe.")
        return cls(starting_dual(problem, recipe.dual.width, recipe.dual.depth, seed), recipe.dual)

    def restore_weights(self, weights: dict[str, Tensor]) -> None:
        """A run that was interrupted goes on with the kind of network that it began with."""
        if "companion.typical" not in weights:
            own = self.network
            self.network = HoldingsReadingDual(own.problem, own.width, own.depth)
        super().restore_weights(weights)

    def forward(self, *state: Tensor) -> Tensor:
        weights: Tensor = self.network.companion(*state)
        return weights

    def configure_optimizers(self) -> Any:
        """One cycle of the learning rate for each of the two parts."""
        optimiser = self.new_optimiser()
        if self.optimiser_state is not None:
            optimiser.load_state_dict(self.optimiser_state)
        steps, done = self.recipe.steps, self.steps_done if self.follows_recipe else 0
        if not self.follows_recipe and 0 < self.trainer.estimated_stepping_batches < math.inf:
            steps = int(self.trainer.estimated_stepping_batches)
        first = int(_IMPROVING_SHARE * steps)
        self.improving_steps = first * self.trainer.accumulate_grad_batches
        rate = self.recipe.learning_rate
        cycles: Any = _Cycles(first, _IMPROVING_RATE * rate, rate)
        schedule = OneCycle(optimiser, cycles, steps - first, done)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def forget(self) -> None:
        super().forget()
        self._paths = {}

    def loss(self, shocks: Shocks) -> Tensor:
        dual, problem = self.network, self.network.problem
        if shocks.step == self.improving_steps + 1 and self._trainer is not None:
            self.trainer.optimizers[0].state.clear()  # the two losses have other scales
        if shocks not in self._paths:
            self._simulate_ahead(shocks)
        paths = self._paths.pop(shocks)
        flat = paths.flat()
        proposal = dual.propose(
            MarketFeatures.of(problem, flat.time, flat.predictors), flat.decision
        )
        # Every parameter gets a gradient, as DDP asks.
        loss = 0 * torch.cat([values.flatten() for values in dual.parameters()]).sum()
        hedged, usual = hedged_log_wealth(proposal, paths), paths.from_today[0]
        level = global_mean(hedged.detach() * usual) / (global_mean(usual.double()) + _NOTHING)
        unhedged = problem.risk_aversion / 2 * (hedged - level).square() * usual
        if shocks.step <= self.improving_steps:
            residual, imitation = improvement_losses(proposal, paths)
            imitation = 1e4 * global_mean(imitation.double())
            loss = loss + imitation - imitation.detach()
        else:
            residual = decrements(proposal, paths)
        return loss + (global_mean(residual + unhedged).abs() + _NOTHING).log()

    def _simulate_ahead(self, shocks: Shocks) -> None:
        """One walk serves several steps. It never reaches past a scoring, where a resumed run
        would start, or past the companion's last change."""
        until = self.recipe.select_every - (shocks.step - 1) % self.recipe.select_every
        if improving := shocks.step <= self.improving_steps:
            until = min(until, self.improving_steps + 1 - shocks.step)
        fitting = math.ceil(
            COSTS.block_paths(self.network.problem, shocks.device) / self.recipe.paths
        )
        # Paths cost more than a further reading, and once the companion is still they stay true.
        fresh, readings = _WHILE_IMPROVING if improving else _AFTERWARDS
        fresh = min(fresh, fitting, math.ceil(until / readings))
        if self.follows_recipe:
            until = min(until, max(1, self.recipe.steps + 1 - shocks.step))
        steps = range(shocks.step, shocks.step + min(until, fresh * readings))
        batches = [replace(shocks, step=step) for step in steps]
        paths = simulate(self.network.companion, batches[:fresh], improving)
        self._paths = dict(zip(batches, cycle(paths.split(shocks.count))))


class _Cycles(NamedTuple):
    """What ``OneCycle`` reads of a recipe."""

    anchor_steps: int
    anchor_learning_rate: float
    learning_rate: float
