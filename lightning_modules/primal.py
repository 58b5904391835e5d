"""The default primal: direct policy optimisation with the compensated residual as the loss."""

import torch
from torch import Tensor

from lightning_modules.stage import StageModule, global_mean
from samegrid.duality.accounts import Accounts, budget_loss
from samegrid.duality.narrowing import Narrowing
from samegrid.model.market import dot
from samegrid.model.state import Position
from samegrid.networks.hedge import HedgeDual, HedgePolicy
from samegrid.runs.recipe import PolicyRecipe
from samegrid.simulation.banks import Shocks
from samegrid.simulation.laws import Law
from samegrid.simulation.walk import walk


class PrimalModule(StageModule):
    """The residual is ``D - J`` with D frozen: its mean gradient is that of -J, with less noise."""

    role = "policy"
    network: HedgePolicy

    def __init__(self, network: HedgePolicy, recipe: PolicyRecipe, dual: HedgeDual) -> None:
        super().__init__(network, recipe)
        self.dual = dual.requires_grad_(False)

    def loss(self, shocks: Shocks) -> Tensor:
        """The paths do not depend on the policy, so all dates go through it in one batch."""
        problem = self.network.problem
        h, (rows, limits) = problem.step_length, problem.rows_on(shocks.device)
        accounts = Accounts(problem, shocks.count, shocks.device, narrow=True)
        columns = []
        for date in walk(self.dual, [shocks], Law.COMPANION):
            dual_step, log_price = date.dual, accounts.log_deflator + accounts.log_weight
            columns.append(
                (date.state.time, date.state.predictors, date.traded, date.companion.exposure,
                 log_price, dual_step.multipliers, dual_step.curvature, dual_step.companion.active)
            )  # fmt: skip
            accounts.advance(date)
        time, predictors, traded, exposure, log_price, multipliers, curvature, active = (
            torch.cat(column) for column in zip(*columns, strict=True)
        )
        log_y = problem.utility.best_log_y(
            global_mean(accounts.dual_payoff()), global_mean(accounts.budget(accounts.companion))
        )

        coefficients = problem.market.coefficients(time, predictors)
        held = Position.of(
            self.network(time, torch.ones_like(time), predictors, active), coefficients
        )
        growth = held.log_growth(coefficients, traded, h).view(problem.steps, -1)
        log_wealth = growth.cumsum(0)
        defect = dot(multipliers, limits - held.weights @ rows.T)
        defect = defect + Narrowing.of(curvature, coefficients, h, True).defect(
            held.exposure - exposure
        )
        entries = (log_price + (log_wealth - growth).flatten()).exp() * budget_loss(defect, h)
        fenchel = accounts.fenchel(log_wealth[-1], log_y) / log_y.exp()
        return global_mean(fenchel + entries.view(problem.steps, -1).sum(0))

    def figures(self, shocks: Shocks) -> Tensor:
        accounts = Accounts(self.network.problem, shocks.count, shocks.device, narrow=True)
        accounts.book(walk(self.dual, [shocks], Law.COMPANION, self.network))
        return accounts.residual_figures(accounts.policy)
