"""The rate at which a named spending rule does best. It is chosen on the selection bank, and no
bound depends on the choice."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import torch

from samegrid.engine.banks import Bank, Shocks
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.kinds.following import follow
from verify.policies.falling_markets import bear_markets
from verify.policies.guard import GuardedPolicy
from verify.policies.importance import start_weight
from verify.policies.ruin import can_be_ruined

_PATHS = 4096
_GRID = 1000  # rates are whole tenths of a percent
_STRIDES = 32, 8, 2, 1
_LOWEST = {"annuity": -200}
_MARGIN = 1.05  # a rate this much higher must be free of ruin too


def best_rate(
    rule: SpendingRule, guarded: Callable[[SpendingRule], GuardedPolicy], seed: int
) -> SpendingRule | None:
    """None if every rate that was tried can end in ruin. ``guarded`` adds the weights."""
    problem, lowest = guarded(rule).problem, _LOWEST.get(rule.kind, 1)
    equal = torch.ones(len(problem.market.assets), dtype=torch.float64)
    shocks = bear_markets(problem, equal).applied_to(Shocks(seed, Bank.SELECTION, 1, 0, _PATHS))
    log_weight = start_weight(shocks)
    assert log_weight is not None

    @cache
    def utility(index: int) -> float:
        rate = index / _GRID
        if can_be_ruined(guarded(replace(rule, rate=min(1.0, max(rate, _MARGIN * rate)))), seed):
            return -math.inf
        policy = guarded(replace(rule, rate=rate))
        with policy.in_remote_states():
            values = [
                payout.weight * problem.utility.value(payout.log_amount, log_weight)
                for step in follow(problem, policy, shocks)
                for payout in step.payouts
            ]
        return float(torch.stack(values).sum(0).mean().nan_to_num(-math.inf, None, -math.inf))

    best = min(max(round(_GRID * rule.rate), lowest), _GRID)
    while utility(best) == -math.inf:
        if best == 1 or best == lowest:
            return None
        best = best // 2 if best > 1 else lowest
    for stride in _STRIDES:
        for move in (stride, -stride):
            while lowest <= best + move <= _GRID and utility(best + move) > utility(best):
                best += move
    return replace(rule, rate=best / _GRID)
