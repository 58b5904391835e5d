"""Short lives, trained once for all the tests of users' rules."""

from functools import cache

import torch
from markets import bundled

from lightning_modules import train
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.reference import solve

SMALL = {"paths": 2048, "calibration_paths": 128, "states": 0, "baseline_paths": 0}
MIX = {"stocks": 0.6}
_CHANGES = {
    "pension": {},
    "no_pension": {"cash_flows": {"pension": {"amount": 0.0}}},
}


def short_life(name, **changes):
    usual = {"steps": 4, "horizon": 4.0, "initial_wealth": 100_000.0}
    return bundled("retiree", **usual | _CHANGES[name] | changes)


@cache
def small_life(name):
    problem = short_life(name)
    recipe = {"dual": {"steps": 120, "paths": 64, "width": 16}, "selection_paths": 64}
    return train(problem, None, recipe)


@cache
def exact(name):
    return solve(small_life(name).problem, nodes=150)


def sixty(wealth):
    return torch.full_like(wealth, 0.6)[:, None]


def named(life, rule):
    problem, rule = small_life(life).problem, SpendingRule.parse(rule)

    def policy(time, wealth, income):
        return rule.spending(problem, time, wealth, income), sixty(wealth)

    return policy
