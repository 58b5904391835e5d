"""The investor with cash flows: cash on hand, a choice, and what it leads to.

Proof: docs/lifetimes.md, "The model".
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from samegrid.kinds.cash_flows.annuities import money_unit
from samegrid.kinds.cash_flows.transition import Outcomes, Transition, life_of, opening_wealth
from samegrid.model.problem import Problem
from samegrid.model.state import Payout, State, StepShocks

SPENDING, BEQUEST = "spending", "bequest"


class Choice(NamedTuple):
    """What is done at a date. The weights are left alone until the next one."""

    spending: Tensor  # c, money a year, (N,)
    savings: Tensor  # S = cash on hand - hc, never negative, (N,)
    weights: Tensor  # π, (N, n)

    @classmethod
    def of(cls, cash: Tensor, spending: Tensor, weights: Tensor, h: float) -> "Choice":
        """Spending is cut to lie between nothing and the cash on hand."""
        spending = spending.clamp(min=0)
        spent = spending >= cash / h
        savings = torch.where(spent, 0.0, (cash - h * spending).clamp(min=0))
        return cls(torch.where(spent, cash / h, spending), savings, weights)

    def on(self, paths: slice) -> "Choice":
        return Choice(*(part[paths] for part in self))


class Household(NamedTuple):
    """One investor's part of the state, in the problem's money. Each entry is (N,)."""

    wealth: Tensor  # X, before the date's income
    income: Tensor  # I, a year
    wage: Tensor  # its lasting part, from 1
    last_spending: Tensor  # a year, at the date before; 0 today
    last_draw: Tensor  # that spending less that date's income

    @classmethod
    def starting_at(cls, state: State) -> "Household":
        problem, ones = state.problem, torch.ones_like(state.time)
        income = _income(problem, state.step, ones)
        return cls(opening_wealth(problem) * ones, income, ones, 0 * ones, 0 * ones)

    @property
    def log_wealth(self) -> Tensor:
        return self.wealth.log()

    def cash(self, h: float) -> Tensor:
        """M, the cash on hand."""
        return self.wealth + h * self.income

    def policy_arguments(self, state: State) -> tuple[Tensor, ...]:
        """What a policy is shown: time, wealth, predictors, and then the other entries."""
        return state.time, self.wealth, state.predictors, *self[1:]

    def act(self, state: State, answer: Any, /) -> Choice:
        """``answer`` is spending a year (N,) and weights (N, n). A life that does not spend may
        give the weights alone."""
        h = state.problem.step_length
        if life_of(state.problem).spends:
            spending, weights = answer
        else:
            weights = answer if isinstance(answer, Tensor) else answer[1]
            spending = torch.zeros_like(self.wealth)
        return Choice.of(self.cash(h), spending, weights, h)

    def payouts(self, state: State, choice: Choice, after: "Household") -> list[Payout]:
        """Yearly amounts in the problem's ``money_unit``, whose weights sum to 1 over a life."""
        problem, life = state.problem, life_of(state.problem)
        log_unit, paid = math.log(money_unit(problem)), []
        if weight := float(life.spending_weights[state.step] / life.total_weight):
            paid.append(Payout(SPENDING, choice.spending.log() - log_unit, weight, at_end=False))
        if weight := float(life.bequest_weights[state.step + 1] / life.total_weight):
            paid.append(
                Payout(BEQUEST, bequest_level(problem, after.wealth).log() - log_unit, weight)
            )
        return paid

    def after(self, state: State, choice: Choice, shocks: StepShocks) -> "Household":
        """The next date's household, given the choice at ``state``."""
        transition = Transition.of(state)
        outcomes = transition.realised(state, shocks)
        each = self.after_each(state, choice, transition.cash_return, outcomes)
        return Household(*(part[:, 0] for part in each))

    def after_each(
        self, state: State, choice: Choice, cash_return: Tensor, outcomes: Outcomes
    ) -> "Household":
        """As ``after``, with a column for each outcome."""
        growth = cash_return[:, None] * relative_return(choice.weights, outcomes.returns)
        wage = self.wage[:, None] * outcomes.wage_growth
        income = _income(state.problem, state.step + 1, wage * outcomes.pay_noise)
        spending = choice.spending[:, None].expand_as(wage)
        draw = (choice.spending - self.income)[:, None].expand_as(wage)
        return Household(choice.savings[:, None] * growth, income, wage, spending, draw)

    def on(self, paths: slice) -> "Household":
        return Household(*(part[paths] for part in self))


def relative_return(weights: Tensor, returns: Tensor) -> Tensor:
    """``1 + π·(R/R_0 - 1)``, (N, outcomes). Rounding in the weights cannot make it negative."""
    held = weights.clamp(min=0)
    return (1 - held.sum(1, keepdim=True)).clamp(min=0) + (held[:, None] @ returns)[:, 0]


def bequest_level(problem: Problem, wealth: Tensor) -> Tensor:
    """The yearly spending that leaving ``wealth`` counts as."""
    life = life_of(problem)
    return (wealth + life.bequest_cushion) / life.bequest_years


def _income(problem: Problem, step: int, pay_factor: Tensor) -> Tensor:
    life = life_of(problem)
    return float(life.fixed_income[step]) + float(life.wage_income[step]) * pay_factor
