"""Harm in long spells of a regime, and in rows that are ordinary for an equal mix."""

import itertools
import math

import numpy as np
import pytest
import torch
from checks import fixed_mix
from mixtures import RECIPE, TWO_REGIMES, problem_in
from scipy.stats import kstest

import verify
from lightning_modules import train
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.reference import solve
from verify.bounds.long_spells import _by_spell
from verify.policies.forms import as_policy
from verify.policies.guard import GuardedPolicy
from verify.policies.row_orders import reordered
from verify.policies.ruin import find_ruin

SETTINGS = {"paths": 2048, "calibration_paths": 128, "states": 0, "baseline_paths": 0}
STOCKS = {"stocks": 1.0, "gold": 0.0}


def retiree(assets=2, **changes):
    """Gold makes up for the two crashes in stocks."""
    generator = np.random.default_rng(0)
    rows = np.c_[generator.normal(0.05, 0.08, 40), generator.normal(0, 0.3, 40)]
    rows[:2] = [-0.5, 0.5], [-0.45, 0.45]
    market = {"rate": 0, "assets": [*STOCKS][:assets], "scenario_years": 1}
    life = {"horizon": 10, "steps": 10, "initial_wealth": 100, "spending": {}, "risk_aversion": 5}
    return problem_in(market | {"scenarios": rows[:, :assets].tolist()}, **life | changes)


def test_the_sums_by_spell_are_those_over_all_paths_of_the_chain():
    generator = np.random.default_rng(0)
    start, *switches = generator.dirichlet(np.ones(3), 4)
    switches, logs = np.array(switches), generator.normal(size=(5, 3))
    for length in (1, 2, 4):
        sums = [0.0, 0.0]
        for path in itertools.product(range(3), repeat=5):
            chance = start[path[0]] * switches[path[:-1], path[1:]].prod()
            long = "1" * length in "".join(map(str, path))
            sums[long] += chance * math.exp(logs[range(5), path].sum())
        assert np.exp(_by_spell(start, switches, logs, 1, length)) == pytest.approx(sums)


def test_a_fixed_mix_pays_for_a_crash_that_lasts_longer_than_any_path_sees():
    """The paths alone give an upper bound below the loss of 239 bp."""
    regimes = {
        "calm": {"premium": [0.06], "volatility": [0.15]},
        "crash": {"premium": [-0.5], "volatility": [0.25]},
    }
    transitions = {"calm": {"crash": 0.01}, "crash": {"calm": 2}}
    market = TWO_REGIMES | {"regimes": regimes, "transitions": transitions, "start": {"calm": 1}}
    problem = problem_in(market, horizon=10, steps=20)
    truth = solve(problem, nodes=41).evaluate(fixed_mix(1.0)).loss_bp_per_year
    certificate = verify.certify(train(problem, None, RECIPE), [1.0], settings=SETTINGS)
    assert certificate.loss_bp_per_year.lower < truth < certificate.loss_bp_per_year.upper


def test_reordering_rows_keeps_the_normal_law():
    generator = torch.Generator().manual_seed(0)
    shocks = torch.randn(4096, 2, dtype=torch.float64, generator=generator)
    moved = reordered(shocks, torch.tensor([2, 0, 3, 1]))
    assert kstest(moved[:, 0], "norm").pvalue > 0.001
    assert (moved[shocks[:, 0] < -0.68, 0] > 0).all()


def test_running_out_in_a_crash_of_one_asset_gets_no_false_bound():
    """Drifts in an equal mix's order miss most of the loss."""
    pension, rule = {"cash_flows": {"pension": {"amount": 0.02}}}, SpendingRule.parse("fixed=3%")
    alone = retiree(assets=1, **pension)

    def policy(time, wealth, income):
        return rule.spending(alone, time, wealth, income), torch.ones_like(wealth)[:, None]

    truth = solve(alone, nodes=300).evaluate(policy).loss_percent  # gold only adds to the optimum
    run = train(retiree(**pension), None, RECIPE)
    loss = verify.certify(run, STOCKS, spending=rule, settings=SETTINGS).loss_percent
    assert loss.upper is None or loss.upper > truth


def test_the_chance_of_ruin_counts_the_crashes_of_one_asset():
    """It is a rough estimate. The worst path alone has a chance 200,000 times smaller."""
    problem, generator = retiree(), np.random.default_rng(1)
    wealth, growth = np.full(2_000_000, 100.0), np.exp(problem.market.rows[:, 0])
    for _ in range(8):
        wealth = (wealth - 3).clip(min=0) * generator.choice(growth, len(wealth))
    chance = (wealth <= 3).mean()
    ruin = find_ruin(GuardedPolicy(as_policy(STOCKS, problem, spending="fixed=3%"), problem), 0)
    assert chance / 3 < ruin.chance < 3 * chance
