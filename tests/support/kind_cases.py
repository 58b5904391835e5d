"""A small trained run of every kind of problem, with its exact answer. A new kind adds a case."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from checks import fixed_mix
from markets import bundled
from mixtures import regime_run, table_run

import verify
from lightning_modules import train
from samegrid import FrozenRun
from samegrid.reference import solve
from verify.policies.guard import GuardedPolicy

SETTINGS = verify.Settings(paths=4096, calibration_paths=256, states=2, baseline_paths=0)


@dataclass(frozen=True)
class KindCase:
    run: FrozenRun
    leaky: Callable  # a policy that is often slack in a row that has a price
    displaced: Callable  # one that is off the optimum in a direction with no price
    true_loss_bp: Callable  # of a policy, a year
    optimum: float  # the certainty equivalent
    reference_error: float  # in bp a year

    def walked(self, policy):
        return GuardedPolicy(policy, self.run.problem)

    def assert_certified_truly(self, policy):
        certificate = verify.certify(self.run, policy, settings=SETTINGS)
        loss, optimum = certificate.loss_bp_per_year, certificate.optimal_certainty_equivalent
        assert None not in (loss.upper, optimum.lower, optimum.upper), certificate.warnings
        error = self.reference_error
        assert loss.lower - error <= self.true_loss_bp(policy) <= loss.upper + error
        slack = 1 + 1e-4 * error * self.run.problem.horizon
        assert optimum.lower / slack <= self.optimum <= optimum.upper * slack


def with_exact_answer(run, solution, leaky, displaced, error):
    loss = cache(lambda policy: solution.evaluate(policy).loss_bp_per_year)
    return KindCase(run, leaky, displaced, loss, solution.certainty_equivalent, error)


def frictionless():
    run = train(bundled("merton", steps=4))
    solution = solve(run.problem)
    best, unit = solution.weights(0, [[]])[0], np.eye(5)
    leaky, displaced = fixed_mix(*best + 0.01 * unit[3]), fixed_mix(*best + 0.03 * unit[0])
    return with_exact_answer(run, solution, leaky, displaced, 1e-9)


def costs():
    limits = {"min_weight": 0, "max_weight": 0.4}
    problem = bundled("one_asset_costs", steps=3, horizon=1.5, holdings=[0.3], constraints=limits)
    recipe = {"dual": {"steps": 20, "paths": 96, "width": 16}, "selection_paths": 128}
    run, solution = train(problem, None, recipe), solve(problem, nodes=81)
    return with_exact_answer(run, solution, fixed_mix(0.3), fixed_mix(0.05), 0.01)


def cash_flows():
    limits = {"min_weight": 0, "max_weight": 0.4}
    problem = bundled("saver", steps=3, horizon=3.0, constraints=limits, risk_aversion=3.0)
    recipe = {"dual": {"steps": 80, "paths": 64, "width": 16}, "selection_paths": 64}
    run, solution = train(problem, None, recipe), solve(problem, nodes=100)

    @cache
    def loss(policy):
        def rule(time, wealth, predictors):
            return 0 * time, policy(time, wealth, predictors)

        return -1e4 * math.log1p(-solution.evaluate(rule).loss_percent / 100) / problem.horizon

    return KindCase(run, fixed_mix(0.3), fixed_mix(0.05), loss, solution.certainty_equivalent, 0.01)


def regimes():
    run = regime_run()
    return with_exact_answer(run, solve(run.problem), fixed_mix(0.3), fixed_mix(0.05), 1e-3)


def scenarios():
    run = table_run()
    leaky, displaced = fixed_mix(0.2, 0.2), fixed_mix(0.05, 0.3)
    return with_exact_answer(run, solve(run.problem), leaky, displaced, 1e-6)


CASES = {
    build.__name__: cache(build) for build in (frictionless, costs, cash_flows, regimes, scenarios)
}
