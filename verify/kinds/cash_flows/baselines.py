"""The usual rules for a life. "60/40" is 60% in equal parts of the assets, and 40% in cash."""

import numpy as np
from torch import Tensor

from samegrid.engine.protocols import AnyPolicy
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.model.problem import Problem
from samegrid.qp.projection import nearest
from verify.policies.arguments import spends
from verify.policies.files import PolicyFile
from verify.policies.glide_paths import retirement_time
from verify.policies.guard import GuardedPolicy

# The share in the assets, by the years since retirement.
BALANCED = (0.0,), (0.6,)
TARGET_DATE = (-25.0, 0.0, 7.0), (0.9, 0.5, 0.3)


def life_baselines(problem: Problem, trained: AnyPolicy) -> dict[str, AnyPolicy]:
    """The target-date path spends as the ``trained`` policy would."""

    def rule(path: tuple[tuple[float, ...], ...], spending: str | None = None) -> AnyPolicy:
        named = SpendingRule.parse(spending) if spending else None
        file = PolicyFile("baseline", {}, equal_parts(problem, *path), [], True, named, trained)
        return GuardedPolicy(file, problem)

    if not spends(problem):
        return {"sixty_forty": rule(BALANCED), "target_date": rule(TARGET_DATE)}
    return {
        "four_percent": rule(BALANCED, "fixed=4%"),
        "five_percent": rule(BALANCED, "percent=5%"),
        "target_date": rule(TARGET_DATE),
    }


def equal_parts(problem: Problem, years: tuple[float, ...], shares: tuple[float, ...]) -> AnyPolicy:
    """The weights within the limits that are nearest to equal parts of a share."""
    retirement, assets = retirement_time(problem), len(problem.market.assets)

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        share = time.new_tensor(np.interp(time.cpu() - retirement, years, shares))
        return nearest(problem, time, predictors, (share / assets)[:, None].repeat(1, assets))

    return policy
