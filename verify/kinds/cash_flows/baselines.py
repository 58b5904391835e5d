"""The usual rules for a life. "60/40" is 60% in equal parts of the assets, and 40% in cash."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from samegrid.engine.protocols import AnyPolicy
from samegrid.kinds.cash_flows.transition import life_of
from samegrid.model.problem import Problem
from samegrid.qp.projection import nearest

_BALANCED = 0.6
_GLIDE_YEARS, _GLIDE_SHARES = (-25.0, 0.0, 7.0), (0.9, 0.5, 0.3)  # years since the target date


def life_baselines(problem: Problem, trained: AnyPolicy) -> dict[str, AnyPolicy]:
    """The target-date path spends as the ``trained`` policy would."""
    life, target = life_of(problem), _target_date(problem)

    def balanced(time: Tensor) -> Tensor:
        return torch.full_like(time, _BALANCED)

    def gliding(time: Tensor) -> Tensor:
        return time.new_tensor(np.interp(time.cpu() - target, _GLIDE_YEARS, _GLIDE_SHARES))

    def rule(spending: Callable[..., Tensor], share: Callable[[Tensor], Tensor]) -> AnyPolicy:
        def policy(time: Tensor, wealth: Tensor, predictors: Tensor, *rest: Tensor) -> tuple:
            assets = len(problem.market.assets)
            weights = (share(time) / assets)[:, None].repeat(1, assets)
            spent = spending(time, wealth, predictors, *rest) if life.spends else 0 * wealth
            return spent, nearest(problem, time, predictors, weights)

        return policy

    def fixed(
        time: Tensor, wealth: Tensor, predictors: Tensor, income: Tensor, *_: Tensor
    ) -> Tensor:
        return income + 0.04 * problem.initial_wealth

    def percent(
        time: Tensor, wealth: Tensor, predictors: Tensor, income: Tensor, *_: Tensor
    ) -> Tensor:
        return income + min(0.05, 0.5 / problem.step_length) * wealth

    def as_trained(*state: Tensor) -> Tensor:
        return trained(*state)[0]

    rules = {"sixty_forty": rule(as_trained, balanced), "target_date": rule(as_trained, gliding)}
    if not life.spends:
        return rules
    # A fixed draw can use up the wealth. With nothing else to live on, paths may miss that ruin.
    floor = (life.fixed_income + life.wage_income)[1:-1].all()
    safe = floor and (life.bequest_cushion > 0 or not life.bequest_weights.any())
    drawn = {"four_percent": rule(fixed, balanced)} if safe else {}
    return drawn | {"five_percent": rule(percent, balanced), "target_date": rules["target_date"]}


def _target_date(problem: Problem) -> float:
    """In years: when income falls most, if by a fifth or more. Otherwise the horizon for one who
    saves, and today for one who spends."""
    life = life_of(problem)
    income = (life.fixed_income + life.wage_income)[:-1]
    falls = income[:-1] - income[1:]
    if len(falls) and falls.max() >= 0.2 * income.max() > 0:
        return problem.time(int(falls.argmax()) + 1)
    return 0.0 if life.spends else problem.horizon
