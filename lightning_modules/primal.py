"""The default primal: direct policy optimisation with the compensated residual as the loss."""

from dataclasses import replace
from itertools import chain
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from lightning_modules.stage import StageModule, global_mean, residual_summands
from samegrid.engine.banks import Shocks
from samegrid.engine.ledger import PathLedger
from samegrid.engine.protocols import Kind
from samegrid.engine.sampling import Law
from samegrid.engine.walk import walk
from samegrid.errors import InputError
from samegrid.files import arguments
from samegrid.kinds.frictionless.hedge import HedgeDual, HedgePolicy
from samegrid.kinds.frictionless.narrowing import Narrowing
from samegrid.kinds.frictionless.step import FRICTIONLESS, budget_loss
from samegrid.model.market import dot
from samegrid.model.problem import Problem
from samegrid.model.state import Position
from samegrid.networks.base import StateNetwork
from samegrid.runs.checkpoints import frozen_copy
from samegrid.runs.defaults import recipe_for
from samegrid.runs.differences import problem_difference
from samegrid.runs.frozen import FrozenRun
from samegrid.runs.recipe import PolicyRecipe, Recipe, checked_seed
from samegrid.runs.registry import NETWORKS

_KEPT_ENTRIES = 2**21  # paths × dates × assets, of a walk that serves several steps


class PrimalModule(StageModule):
    """Improves a policy against a frozen dual. Start from ``for_problem``.

    The loss is the residual ``D - J`` with D frozen: its mean gradient is that of -J, with less
    noise. It logs as ``DualModule`` does, with ``policy/`` for ``dual/``. Called with ``time``
    (N,), ``wealth`` (N,) and ``predictors`` (N, d), it gives weights (N, assets).

    >>> import samegrid
    >>> from lightning_modules import DualModule
    >>> problem = samegrid.load_problem("two_asset")
    >>> module = PrimalModule.for_problem(problem, DualModule.for_problem(problem))
    >>> today = problem.start(1)
    >>> module(today.new_zeros(1), today.new_ones(1), today).shape
    torch.Size([1, 2])
    """

    role = "policy"
    kind: ClassVar[Kind] = FRICTIONLESS
    network: HedgePolicy

    def __init__(self, network: HedgePolicy, recipe: PolicyRecipe, dual: HedgeDual) -> None:
        super().__init__(network, recipe)
        self.dual = dual.requires_grad_(False)
        self._walked: dict[Shocks, tuple[PathLedger, list[Tensor], slice]] = {}

    @classmethod
    def for_problem(
        cls,
        problem: Problem,
        dual: StageModule | FrozenRun,
        recipe: PolicyRecipe | Recipe | None = None,
        *,
        seed: int = 0,
        network: nn.Module | None = None,
    ) -> Self:
        """A module whose policy starts as the dual's own.

        Args:
            problem: The one that ``dual`` was trained for.
            dual: A trained ``DualModule``, or a run. It is copied, and stays as it is.
            recipe: Its learning rate is used. The Trainer decides the steps.
            seed: Of any weights that the dual does not give.
            network: Your own hidden layers, as for ``DualModule.for_problem``. The policy then
                starts with no hedge, so its default learning rate is the dual's larger one.
        """
        arguments.of_type(problem, Problem, "problem", "Load one with samegrid.load_problem.")
        whole = recipe_for(problem, recipe, "policy")
        if network is not None and recipe is None:
            policy = replace(whole.policy, learning_rate=whole.dual.learning_rate)
            whole = replace(whole, policy=policy)
        partner = _partner(problem, dual)
        module: Self = cls.serving(problem).start(problem, whole, checked_seed(seed), partner)
        if network is not None:
            module.adopt(network)
        return module

    @classmethod
    def start(cls, problem: Problem, recipe: Recipe, seed: int, dual: Any) -> Any:
        if not isinstance(dual, HedgeDual):
            raise InputError("PrimalModule needs a dual with recipe.dual.network=hedge.")
        return cls(HedgePolicy.companion_of(dual), recipe.policy, dual)

    def forget(self) -> None:
        super().forget()
        self._walked = {}

    def loss(self, shocks: Shocks) -> Tensor:
        """The paths do not depend on the policy, so all dates go through it in one batch."""
        problem = self.network.problem
        h = problem.step_length
        if shocks not in self._walked:
            self._simulate_ahead(shocks)
        ledger, columns, own = self._walked.pop(shocks)
        time, predictors, traded, exposure, log_price, cost, distortion, curvature, active = (
            column[:, own].flatten(0, 1) for column in columns
        )
        log_y = problem.utility.best_log_y(
            global_mean(ledger.dual_payoff()[own]),
            global_mean(ledger.budget(ledger.companion)[own]),
        )

        coefficients = problem.market.coefficients(time, predictors)
        held = Position.of(
            self.network(time, torch.ones_like(time), predictors, active), coefficients
        )
        growth = held.log_growth(coefficients, traded, h).view(problem.steps, -1)
        log_wealth = growth.cumsum(0)
        defect = cost - dot(distortion, held.weights)
        defect = defect + Narrowing.of(curvature, coefficients, h, True).defect(
            held.exposure - exposure
        )
        entries = (log_price + (log_wealth - growth).flatten()).exp() * budget_loss(defect, h)
        final = ledger.companion.payouts[0].on(own)._replace(log_amount=log_wealth[-1])
        fenchel = final.fenchel(problem.utility, log_y) / log_y.exp()
        return global_mean(fenchel + entries.view(problem.steps, -1).sum(0))

    @torch.no_grad()
    def _simulate_ahead(self, shocks: Shocks) -> None:
        problem, count = self.network.problem, shocks.count
        entries = problem.steps * len(problem.market.assets)
        batches = self.batches_ahead(shocks, _KEPT_ENTRIES // entries)
        steps = walk(FRICTIONLESS, self.dual, batches, Law.COMPANION)
        ledger, rows = PathLedger(first := next(steps)), []
        for step in chain([first], steps):
            dual, log_price = step.dual, ledger.log_deflator + ledger.log_weight
            rows.append(
                (step.state.time, step.state.predictors, dual.shocks.traded,
                 dual.companion.exposure, log_price, dual.prices.cost, dual.prices.distortion,
                 dual.output.curvature, dual.output.companion.active)
            )  # fmt: skip
            ledger.book(step)
        columns = [torch.stack(column) for column in zip(*rows, strict=True)]
        self._walked = {
            batch: (ledger, columns, slice(index * count, (index + 1) * count))
            for index, batch in enumerate(batches)
        }

    def figures(self, shocks: Shocks) -> Tensor:
        return residual_summands(self.dual, shocks, self.network)


def _partner(problem: Problem, source: Any) -> Any:
    dual = source.dual if isinstance(source, FrozenRun) else getattr(source, "network", source)
    if not (isinstance(dual, StateNetwork) and NETWORKS.get(("dual", dual.kind)) is type(dual)):
        raise InputError(f"dual must be a DualModule or a run; got {type(source).__name__}.")
    if difference := problem_difference(dual.problem.document(), problem.document()):
        raise InputError(f"the dual comes from another problem: {difference}.")
    return frozen_copy("dual", dual)
