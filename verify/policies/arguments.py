"""The states at which a policy is asked, and its answers.

Proof: docs/user-policies.md, "It must be a function of its arguments".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.kinds.cash_flows.annuities import money_unit
from samegrid.kinds.cash_flows.household import Household
from samegrid.model.problem import Problem


class Arguments(NamedTuple):
    """N states. Holdings come only with costs, and the last four only with cash flows."""

    time: Tensor
    wealth: Tensor
    predictors: Tensor
    holdings: Tensor | None = None
    income: Tensor | None = None
    wage: Tensor | None = None
    last_spending: Tensor | None = None
    last_draw: Tensor | None = None

    @classmethod
    def of(cls, problem: Problem, *shown: Tensor) -> "Arguments":
        """From a portfolio's ``policy_arguments``. A missing last draw is taken to have come on
        top of this date's income."""
        if problem.life is None:
            return cls(*shown)
        time, wealth, predictors, income, wage, *past = shown
        spent = past[0] if past else income
        draw = past[1] if len(past) > 1 else (spent - income).clamp(min=0)
        return cls(time, wealth, predictors, None, income, wage, spent, draw)

    def shown(self) -> tuple[Tensor, ...]:
        """The inverse of ``of``."""
        return tuple(part for part in self if part is not None)

    def household(self) -> Household:
        return Household(self.wealth, *self.shown()[3:])

    def at(self, paths: slice | Tensor) -> "Arguments":
        time, wealth, predictors = self.time[paths], self.wealth[paths], self.predictors[paths]
        rest = (None if part is None else part[paths] for part in self[3:])
        return Arguments(time, wealth, predictors, *rest)

    def describe(self, problem: Problem, path: int) -> str:
        time = float(self.time[path])
        named = zip(problem.market.predictors, self.predictors[path].tolist(), strict=True)
        values = [f"wealth={float(self.wealth[path]):.6g}"]
        values += [f"{name}={value:.6g}" for name, value in named]
        if self.holdings is not None:
            values.append(f"holdings of {describe_weights(problem, self.holdings[path])}")
        if (life := problem.life) is not None:
            names = ["income", *["wage"] * life.has_wage_risk, *["last_spending"] * life.spends]
            values += [f"{name}={float(getattr(self, name)[path]):.6g}" for name in names]
        step = round(time / problem.step_length)
        date = f"time {time:.4g}" if problem.age is None else problem.timeline.name(step)
        return f"step {step} ({date}), state {', '.join(values)}"


class Answer(NamedTuple):
    """What a policy does at N states. Without spending in the problem, that entry is 0."""

    spending: Tensor  # money a year, (N,)
    weights: Tensor  # (N, assets)

    @classmethod
    def holding(cls, weights: Tensor) -> "Answer":
        return cls(weights.new_zeros(len(weights)), weights)

    def at(self, paths: slice | Tensor) -> "Answer":
        return Answer(self.spending[paths], self.weights[paths])

    def columns(self, problem: Problem) -> Tensor:
        """The weights, and the spending in a unit that makes it comparable with them."""
        if not spends(problem):
            return self.weights
        return torch.column_stack([self.weights, self.spending / money_unit(problem)])

    def describe(self, problem: Problem, path: int) -> str:
        spent = f", spending {float(self.spending[path]):.6g} a year" * spends(problem)
        return describe_weights(problem, self.weights[path]) + spent


def spends(problem: Problem) -> bool:
    return problem.life is not None and problem.life.spends


def wealth_scale(problem: Problem) -> float:
    """Today's wealth; for a life, which may start with none, at least a year's spending."""
    return max(problem.initial_wealth, 0.0 if problem.life is None else money_unit(problem))


def describe_weights(problem: Problem, weights: Tensor, most: int = 4) -> str:
    largest = sorted(weights.abs().argsort(descending=True, stable=True)[:most].tolist())
    named = [f"{problem.market.assets[asset]} {100 * weights[asset]:z.4g}%" for asset in largest]
    return ", ".join(named) + f" and {len(weights) - most} smaller" * (len(weights) > most)


def market_is_defined(problem: Problem, time: Tensor, predictors: Tensor) -> Tensor:
    """A market in Python may have no coefficients far out. Such places are not states."""
    if problem.market.has_finite_value:
        return torch.ones_like(time, dtype=torch.bool)
    now = problem.market.coefficients(time, predictors)
    total = now.rate + now.premium.sum(1) + now.drift.sum(1) + now.covariance.sum((-2, -1))
    return (total + now.predictor_covariance.sum((-2, -1))).isfinite()
