"""One life from each of many starts in a history, all at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from samegrid.engine.protocols import AnyPolicy
from samegrid.errors import InputError
from samegrid.history.sample import Sample
from samegrid.kinds.cash_flows.annuities import money_unit
from samegrid.kinds.cash_flows.household import Household, relative_return
from samegrid.kinds.cash_flows.transition import Outcomes
from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from samegrid.model.state import Payout, State


class ReplayedLives(NamedTuple):
    """K dates and N starts, in the history's money. Death is not simulated."""

    wealth: Array  # (K + 1, N), before each date's income
    income: Array  # (K, N), a year
    spending: Array  # (K, N), a year
    invested: Array  # (K, N)
    returns: Array  # (K, N), on what is invested
    weights: Array  # (K, N, assets)
    equivalent: Array  # (1, N): the sure amount with the utility of each life

    @classmethod
    def joined(cls, parts: Sequence["ReplayedLives"]) -> "ReplayedLives":
        return cls(*(np.concatenate(column, axis=1) for column in zip(*parts, strict=True)))


def periods_a_step(step_length: float, sample: Sample) -> int:
    periods = step_length * sample.per_year
    if periods < 0.5 or abs(periods - round(periods)) > 1e-6:
        raise InputError(
            f"a step of the problem is {periods:.4g} {sample.every}s of the history, and must be a "
            "whole number of them. Change problem.steps or --every."
        )
    return round(periods)


def decision_rows(problem: Problem, sample: Sample, starts: Sequence[int]) -> np.ndarray:
    """The row of the sample at whose first prices each life decides, (K, N)."""
    each = periods_a_step(problem.step_length, sample)
    return each * np.arange(problem.steps)[:, None] + np.array(starts, dtype=int)


@torch.no_grad()
def replay(
    problem: Problem, policy: AnyPolicy, sample: Sample, starts: Sequence[int]
) -> ReplayedLives:
    """The history has no wage, so that stays at its mean."""
    span = np.arange(periods_a_step(problem.step_length, sample))
    household, columns, payouts = None, [], list[Payout]()
    for step, rows in enumerate(decision_rows(problem, sample, starts)):
        state = State(problem, step, torch.tensor(sample.lagged[rows]))
        household = household or Household.starting_at(state)
        choice = household.act(state, policy(*household.policy_arguments(state)))
        excess, cash = (
            torch.tensor(logs[rows[:, None] + span].sum(axis=1)).exp()
            for logs in (sample.excess_returns, sample.rates)
        )
        unmoved = torch.ones_like(cash)[:, None]
        outcome = Outcomes(excess[..., None], state.predictors[..., None], unmoved, unmoved)
        each = household.after_each(state, choice, cash, outcome)
        after = Household(*(part[:, 0] for part in each))
        growth = cash * relative_return(choice.weights, outcome.returns)[:, 0]
        own = household.wealth, household.income, choice.spending, choice.savings
        columns.append((*own, growth - 1, choice.weights))
        payouts += household.payouts(state, choice, after)
        household = after
    wealth, *others = (torch.stack(column) for column in zip(*columns, strict=True))
    logs = torch.stack([payout.log_amount for payout in payouts])
    weights = logs.new_tensor([payout.weight for payout in payouts])
    equivalent = money_unit(problem) * sure_amount(logs, weights, problem.risk_aversion)
    parts = torch.cat([wealth, after.wealth[None]]), *others, equivalent[None]
    return ReplayedLives(*(part.numpy() for part in parts))


def sure_amount(log_amounts: Tensor, weights: Tensor, risk_aversion: float) -> Tensor:
    """The amount whose utility is the weighted mean of the rows' utilities."""
    if risk_aversion == 1:
        return (weights @ log_amounts).exp()
    power = 1 - risk_aversion
    return ((power * log_amounts.movedim(0, -1) + weights.log()).logsumexp(-1) / power).exp()
