"""What a date's spending costs, roughly, and the states at which a rule can be asked.

Proof: docs/user-policies.md, "Spending".
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.kinds.cash_flows.annuities import annuities_of, money_unit
from samegrid.kinds.cash_flows.household import Choice, bequest_level
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.kinds.cash_flows.transition import life_of
from samegrid.model.problem import Problem
from verify.policies.arguments import Answer, Arguments, wealth_scale
from verify.policies.falling_markets import worst_growth
from verify.policies.trials import TrialDate

_OF_THE_SCALE, _OF_THE_INCOME = 1e-15, 1e-5
_MOST_LOG_HARM = 50.0  # a path 10 standard deviations away has a chance of exp(-50)


def least_resolved_wealth(problem: Problem, state: Arguments) -> Tensor:
    """Below this, float32 could round a rule's savings to nothing."""
    paid = problem.step_length * state.household().income
    return (_OF_THE_INCOME * paid).clamp(min=_OF_THE_SCALE * wealth_scale(problem))


def choice_of(problem: Problem, state: Arguments, answer: Answer) -> Choice:
    h = problem.step_length
    return Choice.of(state.household().cash(h), answer.spending, answer.weights, h)


def spending_mistakes(
    problem: Problem, step: int, state: Arguments, answer: Answer, trained: Tensor | None = None
) -> Tensor:
    """The fall in the log of a life's certainty equivalent, against the best of a few plain
    choices, if the savings then earned nothing and were spent evenly. Ruin makes it infinite.

    That ignores precaution, so a choice that looks no worse than the ``trained`` one is no mistake.
    """
    household, h = state.household(), problem.step_length
    table, cash = annuities_of(problem, household.wage.device), household.cash(h)
    even = (cash + table.later_income(step, household.wage)) / table.factor[step]

    def value(spending: Tensor) -> Tensor:
        choice = choice_of(problem, state, answer._replace(spending=spending))
        return _plain_value(problem, step, choice, household.wage)

    best = torch.stack([value(even), value(cash / h), value(cash / h / 2)]).amax(0)
    if trained is not None:
        best = best.minimum(value(trained))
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


def reason_income_is_too_low(problem: Problem, rule: object) -> str | None:
    """A named rule that runs out lives on the income. The sampling reaches only so far."""
    if not isinstance(rule, SpendingRule) or rule.proportional:
        return None
    life = life_of(problem)
    floors = [
        *(life.fixed_income + life.wage_income)[1:-1],
        life.bequest_cushion / life.bequest_years,
    ]
    least = min(filter(None, floors), default=math.inf)
    if (problem.risk_aversion - 1) * math.log(
        max(1.0, money_unit(problem) / least)
    ) < _MOST_LOG_HARM:
        return None
    return (
        f"if its savings run out it has only {least:.3g} a year to live on or to bequeath. At this "
        "risk aversion, that could outweigh a chance too small for any path to meet"
    )


@dataclass(frozen=True)
class ReachableStates:
    """The states that a household can be in at a date, as the scan of the date before shows them.

    A rule that would fail only in a state that it cannot reach is not held to account.
    """

    least_wealth: Tensor  # that each scanned choice can leave, ascending; -1 if it saved nothing
    # Of the last spending and the last draw, over the choices up to each of those, (2, N).
    lowest: Tensor
    highest: Tensor

    @classmethod
    def after(cls, problem: Problem, date: TrialDate) -> "ReachableStates":
        choice = choice_of(problem, date.state, date.answer)
        kept = choice.savings * worst_growth(problem, date.market, date.answer.weights)
        least, order = kept.where(choice.savings > 0, -1.0).sort()
        draw = choice.spending - date.state.household().income
        past = torch.stack([choice.spending, draw])[:, order]
        return cls(least, past.cummin(1).values, past.cummax(1).values)

    def nearest(self, problem: Problem, state: Arguments, zero: Tensor | None = None) -> Arguments:
        """``zero`` marks states that are to have no wealth at all, if that can be."""
        floor = least_resolved_wealth(problem, state).clamp(min=float(self.least_wealth[0]))
        wealth = state.wealth.maximum(floor)
        if zero is not None and self.least_wealth[0] < 0:
            wealth = wealth.where(~zero, 0.0)
        last = (torch.searchsorted(self.least_wealth, wealth) - 1).clamp(min=0)
        past = torch.stack(state.household()[-2:])
        spent, draw = past.clamp(self.lowest[:, last], self.highest[:, last])
        return state._replace(wealth=wealth, last_spending=spent, last_draw=draw)

    def scattered(self, problem: Problem, state: Arguments) -> Arguments:
        """The same, with a few of the states at the least wealth."""
        place = torch.arange(len(state.time))
        state = state._replace(wealth=state.wealth * (place % 16 != 15))
        return self.nearest(problem, state, zero=place % 32 == 31)
