"""Short lives, trained once for all the tests of users' rules."""

from functools import cache

from markets import bundled

from lightning_modules import train
from samegrid.reference import solve

SMALL = {"paths": 2048, "calibration_paths": 128, "states": 0, "baseline_paths": 0}
MIX = {"stocks": 0.6}
_CHANGES = {
    "pension": {},
    "no_pension": {"cash_flows": {"pension": {"amount": 0.0}}},
    "heirs": {"spending": {"discount": 0.98, "bequest": {"years": 2.0}}},
}


@cache
def small_life(name):
    problem = bundled("retiree", steps=4, horizon=4.0, initial_wealth=100_000.0, **_CHANGES[name])
    recipe = {"dual": {"steps": 120, "paths": 64, "width": 16}, "selection_paths": 64}
    return train(problem, None, recipe)


@cache
def exact(name):
    return solve(small_life(name).problem, nodes=150)
