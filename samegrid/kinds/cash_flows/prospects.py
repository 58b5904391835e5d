"""What the network expects of the next date, in each outcome of a fan.

Proof: docs/lifetimes.md, "The optimal value".
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.kinds.cash_flows.annuities import annuities_of, money_unit
from samegrid.kinds.cash_flows.household import Household, bequest_level
from samegrid.kinds.cash_flows.network import LifeNetwork
from samegrid.model.utility import Utility

NEVER = -1e4  # the log of a price that is 0


class Prospects(NamedTuple):
    """Each is (N, size). Money is counted in the problem's ``money_unit``."""

    log_price: Tensor  # of the marginal value of wealth, alive and at death together
    log_odds_alive: Tensor  # of the first part over the second
    value: Tensor  # of the bequest and of the rest of the life
    value_alive: Tensor  # the second part

    @classmethod
    def of(
        cls, network: LifeNetwork, step: int, each: Household, predictors: Tensor
    ) -> "Prospects":
        """``each`` and ``predictors`` (N, d, size) are at ``step``, which may be the horizon."""
        problem, life, shape = network.problem, network.life, each.wealth.shape
        gamma, utility = problem.risk_aversion, problem.utility
        log_unit = math.log(money_unit(problem))
        log_alive = log_bequest = torch.full_like(each.wealth, NEVER)
        value = torch.zeros_like(each.wealth)
        if step < problem.steps:
            table = annuities_of(problem, value.device)
            cash, columns = each.cash(problem.step_length), predictors.transpose(0, 1).flatten(1)
            levels = network.levels(step, cash.flatten(), each.wage.flatten(), columns.T)
            log_level, log_wanted, log_equivalent = levels.view(3, *shape) - log_unit
            log_alive = table.log_price_weight[step] - gamma * log_level
            value = table.remaining_weight[step] * utility.value(log_equivalent)
            if weight := float(life.spending_weights[step] / life.total_weight):
                tangent = tangent_utility(utility, log_level, log_wanted)
                value += weight * (utility.value(log_level) - tangent)
        if weight := float(life.bequest_weights[step] / life.total_weight):
            log_level = bequest_level(problem, each.wealth).log() - log_unit
            log_bequest = math.log(weight / life.bequest_years) - gamma * log_level
            whole = value + weight * utility.value(log_level)
            return cls(
                torch.logaddexp(log_alive, log_bequest), log_alive - log_bequest, whole, value
            )
        return cls(log_alive, torch.full_like(value, -NEVER), value, value)


def tangent_utility(utility: Utility, log_level: Tensor, log_wanted: Tensor) -> Tensor:
    """The utility of spending on its tangent at the level wanted. Where the cash falls short, the
    true utility is steep, so the network learns the value with this in its place."""
    weight = (utility.weight_power * log_wanted).exp()
    return utility.value(log_wanted) + weight * (log_level - log_wanted).expm1()
