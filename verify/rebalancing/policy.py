"""A target and a rebalancing rule, as one policy of the holdings."""

from collections.abc import Callable

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.model.problem import Problem
from samegrid.model.rebalancing import Rebalancing
from samegrid.model.rows import SLACK_ROUNDING, slack_at
from samegrid.qp.projection import nearest

Target = Callable[[Tensor, Tensor, Tensor], Tensor]


def rebalanced(
    target: Target, rule: Rebalancing | str, problem: Problem
) -> Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]:
    """Trade to ``target(time, wealth, predictors)`` when the rule says so, and otherwise hold.

    Holdings that have drifted over a limit go to the nearest weights within the limits. The
    target itself is never mended, so one that breaks a limit is still refused.
    """
    rule = Rebalancing.parse(rule)

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor, holdings: Tensor) -> Tensor:
        aim = torch.as_tensor(target(time, wealth, predictors)).to(holdings)
        if aim.shape != holdings.shape:
            return aim
        steps, index = (time / problem.step_length).round().long().unique(return_inverse=True)
        due = [rule.is_due(step, problem.step_length) for step in steps.tolist()]
        trading = torch.tensor(due, device=time.device)[index]
        if rule.kind == "band":
            # Without the second case, a mix of many small weights would never leave cash.
            all_cash = (steps[index] == 0) & (holdings == 0).all(1)
            trading = all_cash | ~((holdings - aim).abs() < rule.size).all(1)
        weights = torch.where(trading[:, None], aim, holdings)
        breached = (slack_at(problem, time, predictors, holdings) < -SLACK_ROUNDING).any(1)
        if (mend := breached & ~trading).any():
            weights[mend] = nearest(problem, time[mend], predictors[mend], holdings[mend])
        return weights

    return policy


def check_applies(rule: Rebalancing, problem: Problem) -> None:
    """Refuse a rule on a problem without costs, whose weights never drift."""
    if problem.costs is None and rule.kind != "always":
        raise InputError(
            f"the rebalancing rule {rule} needs a problem with costs, where holdings drift between "
            "dates. Train again with problem.costs.proportional=0.001, or 0 for free trading."
        )
