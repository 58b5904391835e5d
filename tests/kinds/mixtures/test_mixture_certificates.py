"""Certificates with regimes or scenarios, against independent answers."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from checks import fixed_mix
from mixtures import RECIPE, THREE_REGIMES, TWO_REGIMES, problem_in, regime_run, table, table_run

import verify
from lightning_modules import train
from samegrid import load_policy, load_problem
from samegrid.errors import InputError
from samegrid.reference import solve
from samegrid.runs.defaults import defaults_for
from samegrid_workflows import weights, weights_grid
from verify.baselines.fixed_mix import best_fixed_mix
from verify.bounds.rare_outcomes import fewest_paths
from verify.policies.forms import as_policy
from verify.policies.guard import GuardedPolicy
from verify.policies.ruin import find_ruin, ruin_sentence

SETTINGS = verify.Settings(paths=1280, calibration_paths=128, states=0, baseline_paths=0)
CALM = TWO_REGIMES["regimes"]["calm"]


def contains(bracket, value, error=0.0):
    return bracket.lower - error <= value <= bracket.upper + error


def test_the_belief_program_gives_the_known_figures_for_us_regimes():
    solution = solve(load_problem("us_regimes"), nodes=61)
    assert 1e4 * math.log(solution.certainty_equivalent) / 5 == pytest.approx(691.37, abs=0.01)
    assert solution.evaluate(fixed_mix(0.6)).loss_bp_per_year == pytest.approx(188.4, abs=0.05)


def test_the_static_program_has_the_closed_form_of_a_coin():
    up, down, gamma = 0.3, -0.2, 4
    ratio = (up / -down) ** (1 / gamma)  # of wealth after the two rows
    best = (ratio - 1) / (up - ratio * down)
    coin = table(assets=1) | {"scenarios": np.log1p([[up], [down]]).tolist()}
    solution = solve(problem_in(coin, risk_aversion=gamma))
    step = np.mean((1 + best * np.array([up, down])) ** (1 - gamma)) ** (1 / (1 - gamma))
    assert solution.weights(0, [[]])[0, 0] == pytest.approx(best, abs=1e-9)
    assert solution.certainty_equivalent == pytest.approx((math.exp(0.02) * step) ** 4, rel=1e-12)


@pytest.mark.parametrize("run", [regime_run, table_run])
def test_a_lump_sums_certificate_is_tight_true_and_like_any_other(run):
    run, solution = run(), solve(run().problem)
    certificate = verify.certify(
        run, settings=replace(SETTINGS, states=1, state_paths=1280, baseline_paths=1280)
    )
    assert certificate.loss_bp_per_year.upper < 0.1
    assert contains(certificate.optimal_certainty_equivalent, solution.certainty_equivalent, 1e-8)
    intervals = certificate.states[0].optimal_weights.values()
    for (low, high), best in zip(
        intervals, solution.weights(0, run.problem.start(1))[0], strict=True
    ):
        assert low - 1e-6 <= best <= high + 1e-6 and high - low < 0.2
    mix = certificate.baselines["fixed_mix"]
    true_loss = solution.evaluate(fixed_mix(*mix.start_weights.values())).loss_bp_per_year
    assert contains(mix.loss_bp_per_year, true_loss, 1e-4)
    assert list(certificate.baselines) == ["myopic", "fixed_mix", "equal"]
    assert "loss_percent" not in json.loads(certificate.to_json())


def test_the_best_fixed_mix_is_near_the_best():
    problem = problem_in(TWO_REGIMES)
    solution, found = solve(problem, nodes=41), float(best_fixed_mix(problem))
    losses = [
        solution.evaluate(fixed_mix(found + gap)).loss_bp_per_year for gap in (-0.02, 0, 0.02)
    ]
    assert losses[1] == min(losses)
    problem = problem_in(table(assets=3))
    assert best_fixed_mix(problem).numpy() == pytest.approx(
        solve(problem).weights(0, [[]])[0], abs=1e-3
    )


def test_a_users_policy_sees_money_and_only_possible_chances():
    run, seen = regime_run(), []

    def timing(time, wealth, predictors):
        seen.append(float(wealth[0]))
        return 0.4 * (1 - predictors)  # past the limits at any chance outside [0, 1]

    loss = verify.certify(run, timing, settings=SETTINGS).loss_bp_per_year
    assert seen[0] == 250
    assert contains(loss, solve(run.problem).evaluate(timing).loss_bp_per_year)
    assert load_policy(run)([0.5, 0.5], [250, 9], [[0.1], [0.9]])[:, 0].tolist() == pytest.approx(
        [0.4, 0]
    )


@pytest.mark.parametrize("names", [["only"], ["first", "second"]])
def test_one_regime_or_equal_regimes_give_the_gaussian_answer(names):
    life = {"steps": 2, "horizon": 2, "cash_flows": {"pension": {"amount": 0.3}}, "spending": {}}
    market = {"rate": 0.02, "assets": ["stocks"]}
    gaussian = solve(problem_in(market | CALM, **life | {"risk_aversion": 9}))
    switches = {one: {other: 1 for other in names if other != one} for one in names}
    market |= {"regimes": dict.fromkeys(names, CALM), "transitions": switches}
    assert_life_is_certified(problem_in(market, **life | {"risk_aversion": 9}), gaussian)


def test_a_life_on_a_table_agrees_with_its_dynamic_program():
    flows = {"cash_flows": {"pay": {"amount": 0.3, "follows_wage": True}}, "wage": {"noise": 0.2}}
    problem = problem_in(table(12, assets=1), steps=2, horizon=2, spending={}, **flows)
    assert_life_is_certified(problem, solve(problem, nodes=200))


def assert_life_is_certified(problem, solution):
    run = train(problem, None, RECIPE | {"dual": RECIPE["dual"] | {"steps": 160}})
    certificate = verify.certify(run, settings=SETTINGS)
    assert certificate.loss_percent.upper < 0.01
    assert contains(certificate.optimal_certainty_equivalent, solution.certainty_equivalent, 1e-6)
    low, high = certificate.optimal_spending
    assert low <= solution.start_spending <= high


def test_with_log_utility_the_optimum_is_bracketed():
    problem = problem_in(
        TWO_REGIMES | {"start": {"crisis": 0.55, "calm": 0.45}}, steps=2, horizon=1, risk_aversion=1
    )
    certificate = verify.certify(train(problem, None, RECIPE), settings=SETTINGS)
    assert certificate.loss_bp_per_year.upper < 0.1
    assert contains(
        certificate.optimal_certainty_equivalent, solve(problem).certainty_equivalent, 1e-8
    )


def test_a_crash_that_no_path_meets_withholds_every_bound(monkeypatch):
    regimes = {"calm": CALM, "crash": {"premium": [-4.5], "volatility": [0.3]}}
    market = TWO_REGIMES | {"regimes": regimes, "start": {"calm": 1 - 1e-6, "crash": 1e-6}}
    problem = problem_in(market | {"transitions": {}}, steps=1, horizon=1)
    run = train(problem, None, RECIPE | {"dual": {"steps": 0}})
    certificate = verify.certify(run, fixed_mix(1.0), settings=SETTINGS)
    assert (certificate.loss_bp_per_year.lower, certificate.loss_bp_per_year.upper) == (0, None)
    assert certificate.optimal_certainty_equivalent.lower is None
    assert "paths meet the regime crash" in certificate.warnings[-1]

    # Without the rule the sample looks sound, and its bound is false.
    monkeypatch.setattr("verify.bounds.rare_outcomes.LEAST_MEETINGS", 0)
    monkeypatch.setattr("verify.bounds.rare_sequences._FEWEST_MEETINGS", 0)
    unguarded = verify.certify(run, fixed_mix(1.0), settings=SETTINGS).loss_bp_per_year.upper
    assert 10 * unguarded < solve(problem).evaluate(fixed_mix(1.0)).loss_bp_per_year


def test_a_lasting_regime_counts_once_and_a_tables_defaults_meet_every_row():
    lasting = TWO_REGIMES | {"transitions": {"calm": {"crisis": 1e-3}}, "start": {"calm": 1}}
    assert fewest_paths(problem_in(lasting)) == math.ceil(100 / -math.expm1(-3e-3))
    problem = problem_in(table(3000), steps=2, horizon=2)
    sizes = defaults_for(problem.document())["verify"]
    assert min(sizes[key] for key in ("paths", "baseline_paths", "state_paths")) >= fewest_paths(
        problem
    )


def test_ruin_is_found_in_a_row_that_is_ordinary_for_an_equal_mix(monkeypatch):
    """Only that row, at each of the first three dates, leaves nothing for the last."""
    market = table(200)
    market["scenarios"][0] = [-2.0, 2.05]
    problem = problem_in(market, steps=5, horizon=5, spending={})
    rule = as_policy(fixed_mix(1.0, 0.0), problem, spending="fixed=0.3%")
    ruin = find_ruin(GuardedPolicy(rule, problem), seed=0)
    assert abs(ruin.chance - 200.0**-3) < 3 * ruin.standard_error < 3 * ruin.chance

    # If the drifts miss that row, the one worst path finds it, and measures no chance.
    monkeypatch.setattr("verify.policies.ruin.row_order", lambda *_: None)
    ruin = find_ruin(GuardedPolicy(rule, problem), seed=0)
    assert ruin.chance == pytest.approx(200.0**-3)
    assert "too small to measure" in ruin_sentence(ruin, problem)


def test_weights_are_given_only_at_chances_that_fit_together():
    run = train(
        problem_in(THREE_REGIMES, steps=1, horizon=1), None, RECIPE | {"dual": {"steps": 0}}
    )
    grid = weights_grid(run, points=3)
    assert (grid["regime.rising"] + grid["regime.crisis"]).max() == 1
    for ask in (weights_grid, weights):
        with pytest.raises(InputError, match="add up to more than 1"):
            ask(run, state={"regime.rising": 0.5, "regime.crisis": 0.6})
