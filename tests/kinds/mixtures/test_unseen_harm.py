"""Harm in long spells, in repeated crashes, and in rows that are ordinary for an equal mix."""

import numpy as np
import pytest
import torch
from checks import fixed_mix
from mixtures import RECIPE, TWO_REGIMES, problem_in
from scipy.stats import binom, kstest

import verify
from lightning_modules import train
from samegrid.engine.banks import Bank, Shocks
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.reference import solve
from verify.bounds.rare_sequences import seen_part, unseen_shares
from verify.bounds.tilted_chain import Chain, tilted_sequences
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


def test_tilted_sequences_measure_a_spell_that_no_plain_sample_meets():
    chain = Chain(np.array([1.0, 0.0]), np.array([[1 - 1e-4, 1e-4], [0.9, 0.1]]))
    tilts = np.array([0.0, 4.0])[:, None, None] * np.tile([0.0, 1.0], (8, 1))
    outcomes, chances = tilted_sequences(chain, tilts, np.random.default_rng(0))
    assert chances.sum() == pytest.approx(1, rel=0.01)
    # Over 500 of the draws are that spell, so the standard error is under 3%.
    assert chances @ outcomes[1:].all(0) == pytest.approx(1e-4 * 0.1**6, rel=0.1)


def test_values_are_cut_off_where_too_few_paths_reach():
    values, chances = np.array([1.0, 10.0, 100.0]), np.array([0.9899, 0.01, 0.0001])
    assert seen_part(values, chances, np.ones(3), 5000).tolist() == [1, 10, 10]
    assert seen_part(values, chances, np.ones(3), 10**6).tolist() == [1, 10, 100]


def rare_crash(rows, crash):
    """A table whose other rows barely move."""
    returns = np.r_[crash, np.linspace(0.0099, 0.0101, rows - 1)][:, None]
    market = {"rate": 0, "assets": ["stocks"], "scenario_years": 1, "scenarios": returns.tolist()}
    return problem_in(market, horizon=10, steps=10, risk_aversion=5)


def test_the_unseen_share_of_a_table_is_that_of_its_second_crashes():
    def stocks(time, *_):
        return torch.ones_like(time)[:, None]

    bank = Shocks(0, Bank.TEST, 0, 0, 5120, torch.device("cpu"))
    (share,) = unseen_shares(rare_crash(500, -1.0), stocks, [], bank)
    crashes = np.arange(11)
    chances, utility = binom.pmf(crashes, 10, 1 / 500), np.exp(4.04 * crashes)
    seen = utility.clip(max=utility[1])
    # The sampling laws' shifts meet second crashes a little more often than the real law.
    assert share == pytest.approx(chances @ (utility - seen) / (chances @ seen), rel=0.15)


def test_a_fixed_mix_gets_no_bound_if_a_crash_lasts_longer_than_any_path_sees():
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
    assert certificate.loss_bp_per_year.lower < truth
    assert certificate.loss_bp_per_year.upper is None
    assert "long or repeated crashes" in " ".join(certificate.warnings)


def test_a_rule_that_buys_after_a_fall_is_sized_by_what_it_then_holds():
    """Sized by its mean weights, it got an upper bound of 44 bp on a loss of 71."""
    regimes = {
        "calm": {"premium": [0.04], "volatility": [0.1]},
        "crash": {"premium": [-0.3], "volatility": [0.1]},
    }
    transitions = {"calm": {"crash": 0.006}, "crash": {"calm": 1}}
    market = TWO_REGIMES | {"regimes": regimes, "transitions": transitions, "start": {"calm": 1}}
    problem = problem_in(market, horizon=8, steps=8, risk_aversion=10)

    def rule(usual, fallen):
        return lambda time, wealth, _: (usual + (fallen - usual) * (wealth < 0.93).double())[
            :, None
        ]

    rules = rule(0.15, 0.9), rule(0.9, 0.9), rule(0.15, 0.0), rule(0.15, 0.15)
    bank = Shocks(0, Bank.TEST, 0, 0, 4096, torch.device("cpu"))
    _, buying, high, selling, low = unseen_shares(problem, rule(0.28, 0.28), rules, bank, True)
    assert buying == pytest.approx(high)
    assert selling == pytest.approx(low)
    assert high > 1 > 100 * low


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
