"""What a date's spending costs, roughly, and the least wealth at which a rule can be asked.

Proof: docs/user-policies.md, "Spending".
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.kinds.cash_flows.annuities import annuities_of, money_unit
from samegrid.kinds.cash_flows.household import Choice, bequest_level
from samegrid.kinds.cash_flows.transition import life_of
from samegrid.model.problem import Problem
from verify.policies.arguments import Answer, Arguments, wealth_scale
from verify.policies.falling_markets import worst_growth
from verify.policies.trials import TrialDate

_OF_THE_SCALE, _OF_THE_INCOME = 1e-15, 1e-5


def least_resolved_wealth(problem: Problem, state: Arguments) -> Tensor:
    """Below this, float32 could round a rule's savings to nothing."""
    paid = problem.step_length * state.household().income
    return (_OF_THE_INCOME * paid).clamp(min=_OF_THE_SCALE * wealth_scale(problem))


def choice_of(problem: Problem, state: Arguments, answer: Answer) -> Choice:
    h = problem.step_length
    return Choice.of(state.household().cash(h), answer.spending, answer.weights, h)


def spending_mistakes(problem: Problem, step: int, state: Arguments, answer: Answer) -> Tensor:
    """The fall in the log of a life's certainty equivalent, against the best of a few plain
    choices, if the savings then earned nothing and were spent evenly. Ruin makes it infinite."""
    household, h = state.household(), problem.step_length
    table, cash = annuities_of(problem, household.wage.device), household.cash(h)
    even = (cash + table.later_income(step, household.wage)) / table.factor[step]

    def value(spending: Tensor) -> Tensor:
        choice = choice_of(problem, state, answer._replace(spending=spending))
        return _plain_value(problem, step, choice, household.wage)

    best = torch.stack([value(even), value(cash / h), value(cash / h / 2)]).amax(0)
    lost = (best - value(answer.spending)).nan_to_num(math.inf, math.inf).clamp(min=0)
    # A poor state's loss counts against its own utility, and a rich one's against today's.
    power = problem.utility.weight_power
    if not power:
        return lost
    return (-power * lost / (power * best).clamp(min=1)).nan_to_num(
        math.inf, math.inf
    ).log1p() / -power


def _plain_value(problem: Problem, step: int, choice: Choice, wage: Tensor) -> Tensor:
    life, table = life_of(problem), annuities_of(problem, wage.device)
    terms = [
        (life.spending_weights[step], choice.spending),
        (life.bequest_weights[step + 1], bequest_level(problem, choice.savings)),
    ]
    if step + 1 < problem.steps:
        cash = choice.savings + table.next_fixed[step] + table.next_wages[step] * wage
        even = (cash + table.later_income(step + 1, wage)) / table.factor[step + 1]
        later = life.spending_weights[step + 2 :].sum() + life.bequest_weights[step + 2 :].sum()
        terms += [(life.spending_weights[step + 1], even.minimum(cash / problem.step_length))]
        terms += [(later, even)]
    values = [
        float(weight / life.total_weight)
        * problem.utility.value((level / money_unit(problem)).log())
        for weight, level in terms
        if weight
    ]
    return torch.stack(values).sum(0)


def halved_spending_mistake(problem: Problem) -> float:
    """The same for spending half of the usual level, at a date of average weight."""
    lost = -problem.utility.gain(torch.tensor(math.log(0.5))) / problem.steps
    return problem.utility.log_loss(float(lost), 1.0)


@dataclass(frozen=True)
class WealthFloor:
    """The least wealth that a rule can have at a date, as far as the scan of the one before shows.

    A rule that would be ruined only at a wealth that it cannot reach is not held to account.
    """

    least: float = 0.0
    emptied: bool = False  # it can have spent everything

    @classmethod
    def after(cls, problem: Problem, date: TrialDate) -> "WealthFloor":
        savings = choice_of(problem, date.state, date.answer).savings
        kept = savings * worst_growth(problem, date.market, date.answer.weights)
        return cls(float(kept.min()), bool((savings == 0).any()))

    def raised(self, problem: Problem, state: Arguments) -> Arguments:
        """These states, with no wealth below the floor."""
        floor = least_resolved_wealth(problem, state).clamp(min=self.least)
        return state._replace(wealth=state.wealth.maximum(floor))

    def applied(self, problem: Problem, state: Arguments) -> Arguments:
        """The same, with a few of them on the floor."""
        state.wealth[15::16] = 0
        state = self.raised(problem, state)
        if self.emptied:
            state.wealth[31::32] = 0
        return state
