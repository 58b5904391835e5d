"""A target and a rebalancing rule, as one policy of the holdings."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.model.mixture_market import MixtureMarket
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
    rule, h = Rebalancing.parse(rule), problem.step_length
    bands = rule.bands_of(tuple(problem.market.assets))
    absolute, relative = (
        [
            min((band.size for band in own if band.relative == kind), default=math.inf)
            for own in bands
        ]
        for kind in (False, True)
    )

    def is_outside(holdings: Tensor, wanted: Tensor) -> Tensor:
        gap, shares = (holdings - wanted).abs(), holdings.new_tensor(relative)
        beyond_share = (gap >= shares * wanted.abs()) & (gap > 0)
        return (~(gap < holdings.new_tensor(absolute)) | beyond_share).any(1)

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor, holdings: Tensor) -> Tensor:
        wanted = torch.as_tensor(target(time, wealth, predictors)).to(holdings)
        if wanted.shape != holdings.shape:
            return wanted
        steps, index = (time / h).round().long().unique(return_inverse=True)
        trading, checking = (
            torch.tensor([holds(step, h) for step in steps.tolist()], device=time.device)[index]
            for holds in (rule.is_due, rule.checks_bands)
        )
        if rule.bands:
            # Without the first case, a mix of many small weights would never leave cash.
            all_cash = (steps[index] == 0) & (holdings == 0).all(1)
            trading = all_cash | (checking & is_outside(holdings, wanted))
        weights = torch.where(trading[:, None], wanted, holdings)
        breached = (slack_at(problem, time, predictors, holdings) < -SLACK_ROUNDING).any(1)
        if (mend := breached & ~trading).any():
            weights[mend] = nearest(problem, time[mend], predictors[mend], holdings[mend])
        return weights

    return policy


def check_applies(rule: Rebalancing, problem: Problem) -> None:
    """Refuse a rule on a problem without costs, whose weights never drift."""
    if problem.costs is None and rule.kind != "always":
        advice = "Train again with problem.costs.proportional=0.001, or 0 for free trading."
        if problem.life is not None or isinstance(problem.market, MixtureMarket):
            advice = "Costs cannot be combined with cash flows, regimes or scenarios."
        raise InputError(
            f"the rebalancing rule {rule} needs a problem with costs, where holdings drift between "
            f"dates. {advice}"
        )
