"""A glide path by age, or by the years left, on a problem's own clock."""

from dataclasses import replace
from typing import TYPE_CHECKING

from samegrid.errors import InputError
from samegrid.model.problem import Problem

if TYPE_CHECKING:
    from samegrid.files.policy_table import PolicyTable

_RETIREMENT_FALL = 0.2  # of the highest income


def retirement_time(problem: Problem) -> float:
    """In years from today: when income falls most, if by a fifth or more. Otherwise today for one
    who spends, and the horizon for one who does not."""
    if (life := problem.life) is None:
        return problem.horizon
    income = (life.fixed_income + life.wage_income)[:-1]
    falls = income[:-1] - income[1:]
    if len(falls) and falls.max() >= _RETIREMENT_FALL * income.max() > 0:
        return problem.time(int(falls.argmax()) + 1)
    return 0.0 if life.spends else problem.horizon


def timed_for(table: "PolicyTable", problem: Problem) -> "PolicyTable":
    """The table with its times in years from today."""
    if table.first_age is not None:
        return _by_age(table, table.first_age, problem)
    if table.years_left is None or problem.life is None or not table.to_retirement:
        return table.ending_at(problem.horizon)
    retirement = retirement_time(problem)
    date = problem.timeline.name(round(retirement / problem.step_length))
    note = (
        f"The table counts down to retirement, which is taken to be at {date}. To choose the date "
        f"yourself, give it {'a time' if problem.age is None else 'an age'} column."
    )
    return replace(table.ending_at(retirement), notes=[*table.notes, note])


def _by_age(table: "PolicyTable", first_age: float, problem: Problem) -> "PolicyTable":
    if problem.age is None:
        raise InputError(
            "the table goes by age, and the problem has none. Add age to the problem, or give the "
            "table a time column, in years from today."
        )
    times, notes = table.times + first_age - problem.age, table.notes
    if times[0] >= problem.horizon:
        raise InputError(f"the table starts at age {first_age:g}. {problem.timeline.explained()}")
    if times[0] > problem.timeline.tolerance:
        notes = [*notes, f"The table starts at age {first_age:g}; its first row holds until then."]
    times[0] = min(times[0], 0.0)
    used = times < problem.horizon
    times, weights, rounding = times[used], table.weights[used], table.rounding[used]
    return replace(
        table, times=times, weights=weights, rounding=rounding, notes=notes, first_age=None
    )
