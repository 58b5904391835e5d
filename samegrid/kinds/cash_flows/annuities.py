"""Figures by date that scale a network's inputs and outputs. No bound depends on them.

The marginal value of cash is written ``price_weight × level^-γ``. The *level* is the spending, or
for an investor who does not spend, a final wealth. With no income and constant returns, the best
level is the cash over the annuity factor (Samuelson, 1969).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from samegrid.kinds.cash_flows.transition import life_of
from samegrid.model.problem import Problem
from samegrid.model.state import Position, State
from samegrid.qp.mandates import solver_for

_MOST_LOG_DISCOUNT = 30.0


class Annuities(NamedTuple):
    """Each is (steps,). The weights of utility are scaled to sum to 1."""

    log_price_weight: Tensor
    remaining_weight: Tensor  # of all the utility still to come, for one who is alive
    factor: Tensor
    later_fixed: Tensor  # the present value of the fixed income after this date
    later_wages: Tensor  # likewise, at a wage of 1
    next_fixed: Tensor  # what the next date pays
    next_wages: Tensor
    # Savings over spending, if nothing followed the next date's spending, or its bequest.
    thrift: Tensor
    bequest_thrift: Tensor

    def later_income(self, step: int | Tensor, wage: Tensor) -> Tensor:
        """The present value of the income after a date."""
        return self.later_fixed[step] + self.later_wages[step] * wage


@lru_cache(maxsize=16)
def money_unit(problem: Problem) -> float:
    """A first guess at today's level. Utility is counted in it, so that no power overflows."""
    if problem.life is None:  # a lump sum's utility is that of wealth counted from 1
        return 1.0
    life, table = life_of(problem), annuities_of(problem, torch.device("cpu"))
    paid = problem.step_length * (life.fixed_income[0] + life.wage_income[0])
    later = table.later_fixed[0] + table.later_wages[0]
    return float((problem.initial_wealth + paid + later) / table.factor[0])


@lru_cache(maxsize=16)
def annuities_of(problem: Problem, device: torch.device) -> Annuities:
    life, h, gamma, steps = (
        life_of(problem),
        problem.step_length,
        problem.risk_aversion,
        problem.steps,
    )
    spending = life.spending_weights / life.total_weight
    bequest = life.bequest_weights[1:] / life.total_weight
    growth = np.clip(h * _certain_growth(problem), *np.array([-1, 1]) * _MOST_LOG_DISCOUNT / steps)
    with np.errstate(divide="ignore"):
        log_price = np.log(spending / h)
        if not life.spends:
            log_price[:-1] = growth * np.arange(steps, 0, -1)
        impatience = (1 - gamma) * growth - log_price[:-1]
        log_alive = impatience + log_price[1:]
        log_bequest = impatience + np.log(bequest) + (gamma - 1) * np.log(life.bequest_years)

    factor, later = np.ones(steps + 1), np.zeros((steps + 1, 2))
    paid = h * np.stack([life.fixed_income, life.wage_income], axis=1)
    for k in reversed(range(steps)):
        saved = np.logaddexp(log_alive[k] + gamma * np.log(factor[k + 1]), log_bequest[k])
        factor[k] = h * life.spends + np.exp(saved / gamma)
        later[k] = (paid[k + 1] + later[k + 1]) * np.exp(-growth)
    columns = (
        log_price[:-1],
        (spending[:-1] + bequest)[::-1].cumsum()[::-1].copy(),
        factor[:-1],
        *later[:-1].T,
        *paid[1:].T,
        np.exp(log_alive / gamma),
        np.exp(log_bequest / gamma) / h,
    )
    with torch.inference_mode(False):
        return Annuities(*(torch.tensor(column, device=device) for column in columns))


def _certain_growth(problem: Problem) -> float:
    """The certainty equivalent's growth rate under today's myopic weights."""
    now, gamma = State.today(problem, 1).coefficients, problem.risk_aversion
    solver = solver_for(problem.constraints_at(0), gamma, now.rate.device)
    weights = solver.solve(gamma * now.covariance, now.premium).weights
    return float(Position.of(weights, now).static_growth(now, gamma))
