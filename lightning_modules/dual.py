"""The default dual: make the terminal mismatch the same on every path."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from lightning_modules import starting_point
from lightning_modules.mismatch import Trace, mismatch
from lightning_modules.stage import StageModule, global_mean, residual_summands
from samegrid.engine.banks import Shocks
from samegrid.engine.protocols import Kind
from samegrid.engine.sampling import Law
from samegrid.engine.walk import walk
from samegrid.files import arguments
from samegrid.kinds.frictionless.hedge import HedgeDual
from samegrid.kinds.frictionless.step import FRICTIONLESS
from samegrid.model.problem import Problem
from samegrid.runs.defaults import recipe_for
from samegrid.runs.recipe import DualRecipe, Recipe, checked_seed

_EXPLORATION = 0.7


class DualModule(StageModule):
    """Learns the dual, whose value no policy can beat. Start from ``for_problem``.

    The loss is the log of the variance of the terminal mismatch, less its quadratic noise. It is
    logged as ``train_loss`` and ``dual/loss``. The held-out residual, which is what a certificate
    bounds, is logged as ``val_loss`` and ``dual/residual``, or as ``test_loss``. All are float64.
    Called, or under ``predict``, the module gives the weights of the dual's own policy.

    >>> import datamodules, pytorch_lightning, samegrid
    >>> problem = samegrid.load_problem("two_asset")
    >>> trainer = pytorch_lightning.Trainer(max_steps=2, accelerator="cpu", barebones=True)
    >>> module = DualModule.for_problem(problem)
    >>> trainer.fit(module, datamodules.BrownianDataModule.for_problem(problem))
    >>> module.steps_done
    2
    """

    role = "dual"
    kind: ClassVar[Kind] = FRICTIONLESS
    network: HedgeDual

    def __init__(self, network: HedgeDual, recipe: DualRecipe) -> None:
        super().__init__(network, recipe)
        self._traces: dict[Shocks, Trace] = {}

    @classmethod
    def for_problem(
        cls,
        problem: Problem,
        recipe: DualRecipe | Recipe | None = None,
        *,
        seed: int = 0,
        network: nn.Module | None = None,
    ) -> Self:
        """An untrained module, scaled to ``problem``, for any Trainer.

        Args:
            problem: What to solve.
            recipe: Its width, depth and learning rate are used. The Trainer decides the steps.
            seed: Of the initial weights.
            network: Your own hidden layers, from ``(N, 2 + predictors)`` to ``(N, any number)``.
                A linear layer and the feasible layer follow it. It is trained in place, in float64
                and in evaluation mode.

        >>> import samegrid
        >>> layers = nn.Sequential(nn.Linear(3, 16), nn.Tanh())
        >>> module = DualModule.for_problem(samegrid.load_problem("two_asset"), network=layers)
        >>> layers[0].weight.dtype
        torch.float64
        """
        arguments.of_type(problem, Problem, "problem", "Load one with samegrid.load_problem.")
        whole = recipe_for(problem, recipe, "dual")
        module: Self = cls.serving(problem).start(problem, whole, checked_seed(seed))
        if network is not None:
            module.adopt(network)
        return module

    @classmethod
    def start(cls, problem: Problem, recipe: Recipe, seed: int, partner: None = None) -> Any:
        return cls(starting_point.hedge_dual(problem, recipe.dual, seed), recipe.dual)

    def forward(self, *state: Tensor) -> Tensor:
        time, _, predictors = state
        coefficients = self.network.problem.market.coefficients(time, predictors)
        return self.network.step(time, predictors, coefficients).companion.weights

    def forget(self) -> None:
        super().forget()
        self._traces = {}

    def loss(self, shocks: Shocks) -> Tensor:
        if shocks not in self._traces:
            self._simulate_ahead(shocks)
        mismatches, noise = mismatch(self.network, self._traces.pop(shocks))
        left = mismatches + noise
        variance = global_mean((left - global_mean(left.detach())).square())
        return torch.log(variance + 1e-30)  # an exact dual has no variance

    @torch.no_grad()
    def _simulate_ahead(self, shocks: Shocks) -> None:
        batches = self.batches_ahead(shocks)
        steps = walk(FRICTIONLESS, self.network, batches, Law.COMPANION, exploration=_EXPLORATION)
        trace = Trace.of(steps)
        self._traces = dict(zip(batches, trace.split(shocks.count), strict=True))

    def figures(self, shocks: Shocks) -> Tensor:
        return residual_summands(self.network, shocks)
