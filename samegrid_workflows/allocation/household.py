"""With cash flows: the savings and income that a question is about, and whether they are usual."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.kinds.cash_flows.annuities import annuities_of
from samegrid.kinds.cash_flows.transition import life_of
from samegrid.model.problem import Problem
from samegrid.runs.frozen import FrozenRun
from verify.report.labels import money, rough_money
from verify.report.paths import SimulatedPaths, simulate

# Training restarts half its paths at other wealth, nearly all within this factor of the usual.
_WEALTH_FACTOR = 20.0
_WAGE_DEVIATIONS = 3.0


@dataclass(frozen=True)
class Means:
    """What a household has at one date. The wealth is before that date's income."""

    wealth: float
    income: float  # a year
    wage: float  # the lasting factor on pay, which is 1 today
    assumed: list[str]  # what was filled in for the user
    unfamiliar: list[str]  # what lies outside the states of training

    @classmethod
    def at(
        cls,
        problem: Problem,
        paths: SimulatedPaths,
        step: int,
        wealth: float | None,
        income: float | None,
        wage: float | None,
    ) -> Self:
        """Whatever is None is today's, or at a later date the usual."""
        income, wage, assumed = _earnings(problem, step, income, wage)
        if wealth is None:
            wealth = float(np.median(paths.wealth[step]))
            assumed += ["No wealth was given, so this is the middle outcome's."] * (step > 0)
        cash = wealth + problem.step_length * income
        if cash <= 0 and life_of(problem).spends:
            raise InputError(
                f"with no wealth and no income at {problem.timeline.name(step)}, there is nothing "
                "to spend or hold."
            )
        unfamiliar = _unfamiliar_cash(problem, paths, step, cash)
        return cls(
            wealth, income, wage, assumed, unfamiliar + _unfamiliar_wage(problem, step, wage)
        )


def usual_paths(run: FrozenRun) -> SimulatedPaths:
    paths = simulate(run.problem, run.policy.cpu(), 0)
    if isinstance(paths, str):
        raise InputError(f"the run's policy cannot be simulated: {paths}")
    return paths


def not_negative(value: float, key: str) -> float:
    if (amount := entries.number(value, key)) < 0:
        raise InputError(f"{key} cannot be negative; got {amount:g}.")
    return amount


def _earnings(
    problem: Problem, step: int, income: float | None, wage: float | None
) -> tuple[float, float, list[str]]:
    life, assumed = life_of(problem), []
    fixed, pay = float(life.fixed_income[step]), float(life.wage_income[step])
    if wage is not None and not life.wage_income.any():
        raise InputError("no cash flow of this problem follows the wage, so leave the wage out.")
    factor = 1.0 if wage is None else entries.positive(wage, "wage")
    if income is None:
        if wage is None and step and life.wage_volatility[:step].any():
            assumed.append("No income or wage was given, so pay is as the problem expects it.")
        return fixed + pay * factor, factor, assumed
    income = not_negative(income, "income")
    if wage is None and pay and income > fixed:
        factor = (income - fixed) / pay
        assumed.append(f"This income is taken to last: pay stays {factor:.3g} times the problem's.")
    elif not math.isclose(income, expected := fixed + pay * factor):
        assumed.append(
            f"The problem expects an income of {money(expected)}. The difference counts for this "
            "date only; for a lasting one, change cash_flows and train again."
        )
    return income, factor, assumed


def _unfamiliar_cash(problem: Problem, paths: SimulatedPaths, step: int, cash: float) -> list[str]:
    seen = paths.wealth[step] + problem.step_length * paths.income[step]
    later = annuities_of(problem, torch.device("cpu")).later_income(step, torch.ones(()))
    usual = float(np.median(seen)) + 0.1 * float(later)
    low, high = np.quantile(seen, [0.005, 0.995]).tolist()
    low, high = min(low, usual / _WEALTH_FACTOR), max(high, usual * _WEALTH_FACTOR)
    if low * (1 - 1e-9) <= cash <= high:
        return []
    return [
        f"wealth and this date's income come to {money(cash)}, outside what training saw at "
        f"{problem.timeline.name(step)} (about {rough_money(low)} to {rough_money(high)}); the "
        "policy may be poor there. Train a problem that starts from this state."
    ]


def _unfamiliar_wage(problem: Problem, step: int, wage: float) -> list[str]:
    variance = problem.step_length * float(np.square(life_of(problem).wage_volatility[:step]).sum())
    reach = _WAGE_DEVIATIONS * math.sqrt(variance)
    low, high = (math.exp(side * reach - variance / 2) for side in (-1, 1))
    if low * (1 - 1e-6) <= wage <= high * (1 + 1e-6):
        return []
    seen = f"about {low:.2g} to {high:.2g}" if variance else "only 1"
    return [
        f"a wage of {wage:.3g} times the problem's is outside what training saw at "
        f"{problem.timeline.name(step)} ({seen}); the policy may be poor there."
    ]
