"""Certificates with costs, against the dynamic program and against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from checks import fixed_mix
from cost_markets import random_cost_problem
from markets import MovingVolatility, bundled, moving_volatility

import samegrid
from lightning_modules import train
from samegrid.errors import InputError
from samegrid.reference import solve
from verify import Settings, Tolerance, certify
from verify.certificate import Bracket
from verify.kinds.costs.region import TodaysRegion
from verify.kinds.costs.statement import todays_statement

SETTINGS = Settings(seed=0, paths=4096, calibration_paths=256, baseline_paths=0)


def trained(problem, steps, **changes):
    dual = {"steps": steps, "paths": 96, "width": 16, "select_every": 40} | changes
    return train(problem, None, {"dual": dual, "selection_paths": 128})


@pytest.fixture(scope="module")
def one_asset():
    problem = bundled("one_asset_costs", steps=6, horizon=0.5, holdings=[0.6])
    return trained(problem, 150, learning_rate=8e-3, select_every=150), solve(problem, nodes=81)


def assert_true(certificate, solution, policy):
    loss, optimum = certificate.loss_bp_per_year, certificate.optimal_certainty_equivalent
    # The reference's own error is below 0.01 bp a year.
    assert loss.lower - 0.01 <= solution.evaluate(policy).loss_bp_per_year <= loss.upper + 0.01
    assert optimum.lower - 1e-6 <= solution.certainty_equivalent <= optimum.upper + 1e-6
    residual, problem = certificate.residual, solution.problem
    booked = np.sum(list(residual.ledger.values())) + np.sum(list(residual.trades.values()))
    assert residual.mean == pytest.approx(residual.fenchel + booked, rel=1e-9)
    holdings = [problem.holdings or [0.0] * len(problem.market.assets)]
    best = solution.weights(0, problem.start(1).numpy(), holdings)[0]
    for (low, high), weight in zip(
        certificate.states[0].optimal_weights.values(), best, strict=True
    ):
        assert low - 1e-3 <= weight <= high + 1e-3


def test_a_trained_policy_is_certified_truly_and_tightly(one_asset):
    run, solution = one_asset
    certificate = certify(run, settings=SETTINGS, tolerance=Tolerance(loss_bp=3.0))
    assert_true(certificate, solution, run.policy)
    optimum, today = certificate.optimal_certainty_equivalent, certificate.states[0]
    width = 1e4 * math.log(optimum.upper / optimum.lower) / 0.5
    assert certificate.verdict == "accept"
    # 1 bp at the default, which has four times these paths.
    assert width < certificate.loss_bp_per_year.upper + 2
    low, high = today.optimal_weights["stock"]
    assert high - low < 0.3
    assert high < 0.65
    assert {face.verdict for face in today.faces.values()} == {"slack"}
    assert not today.reasons
    assert certificate.radius.covariance is None
    assert "holdings" in certificate.radius.reason


def test_a_rule_that_trades_too_much_is_rejected_and_the_ledger_says_when(one_asset):
    def churn(time, wealth, predictors, holdings):
        return torch.where((time[:, None] - 0.25).abs() < 0.01, 0.9, 0.3) + 0 * holdings

    run, solution = one_asset
    certificate = certify(run, churn, settings=SETTINGS, tolerance=Tolerance(loss_bp=5.0))
    assert_true(certificate, solution, churn)
    loss = certificate.loss_bp_per_year
    assert certificate.verdict == "reject"
    assert loss.upper < 1.15 * loss.lower + 1
    assert set(np.argsort(certificate.residual.trades["stock"])[-2:]) == {3, 4}


def test_a_band_that_reads_the_holdings_is_bracketed(one_asset):
    def band(time, wealth, predictors, holdings):
        return holdings.clamp(0.45, 0.7)

    run, solution = one_asset
    assert_true(certify(run, band, settings=SETTINGS), solution, band)


def test_turnover_and_costs_of_buying_once_and_liquidating():
    costs = {"buy": 0.01, "sell": 0.03, "liquidate": True}
    run = trained(bundled("one_asset_costs", steps=3, horizon=2, costs=costs), 0)
    certificate = certify(run, fixed_mix(1.0), settings=replace(SETTINGS, paths=512))
    assert certificate.turnover_per_year == pytest.approx((1 / 1.01 + 1) / 2)
    assert certificate.costs_bp_per_year == pytest.approx((100 / 1.01 + 300) / 2)


@pytest.mark.parametrize(
    ("seed", "assets", "predictors", "changes"),
    [
        (1, 2, 0, {}),
        (2, 1, 1, {"risk_aversion": 1}),
        (3, 2, 0, {"constraints": {"min_weight": 0.1, "min_total": 1, "max_total": 1}}),
        (4, 1, 0, {"costs": {"proportional": 0}}),
        (5, 1, 1, {"steps": 1}),
        (6, 2, 0, {"costs": {"buy": [0.01, 0], "sell": [0.002, 0.5]}, "holdings": [0.1, 0.4]}),
    ],
)
def test_other_markets_are_certified_truly(seed, assets, predictors, changes):
    document = random_cost_problem(seed, assets, predictors, steps=3).document()
    document |= {"constraints": {"min_weight": 0, "max_total": 1}} | changes
    problem = samegrid.Problem.from_document(document)
    run = trained(problem, 20)
    certificate = certify(run, settings=replace(SETTINGS, paths=2048))
    assert_true(certificate, solve(problem, nodes=61), run.policy)


@pytest.mark.parametrize(
    ("steps", "limits", "name"),
    [
        (3, {"max_weight": 0.2}, "a.max"),
        (1, {"max_weight": 0.2}, "a.max"),
        (3, {"max_weight": 1, "max_volatility": 0.04}, "volatility.max"),
    ],
)
def test_a_limit_that_binds_is_proved_to_with_no_more_than_its_multiplier(steps, limits, name):
    def capped(limits):
        return samegrid.Problem.from_moments(
            {"a": 0.08}, [[0.04]], rate=0.02, horizon=steps / 2, steps=steps, risk_aversion=2,
            constraints={"min_weight": 0} | limits, costs={"buy": 0.001, "sell": 0.004},
        )  # fmt: skip

    (today,) = certify(trained(capped(limits), 20), settings=replace(SETTINGS, paths=512)).states
    best = solve(capped({"max_weight": 0.2}), nodes=41).weights(0, [[]], [[0.0]])[0, 0]
    low, high = today.optimal_weights["a"]
    assert best == pytest.approx(0.2)
    assert 0.19 < low <= best + 1e-6 and best - 1e-6 <= high < 0.2003
    face = today.faces[name]
    # The premium less γσ²π is 0.064, before any cost. A unit of volatility is five of weight.
    multiplier = 0.064 * (5 if name == "volatility.max" else 1)
    assert face.verdict == "binding"
    assert 0.3 * multiplier < face.multiplier_lower < multiplier


def test_a_cap_that_forces_sales_at_half_price_is_certified_truly_and_tightly():
    """Its multiplier is then about a half, and deflates the spread as well."""
    problem = samegrid.Problem.from_moments(
        {"a": 0.06}, [[0.04]], rate=0.02, horizon=0.5, steps=1, risk_aversion=3, holdings=[0.4],
        constraints={"min_weight": 0, "max_weight": 0.25}, costs={"buy": 0, "sell": 0.5},
    )  # fmt: skip
    run = trained(problem, 0)
    certificate = certify(run, settings=replace(SETTINGS, paths=512))
    assert_true(certificate, solve(problem, nodes=41), run.policy)
    assert certificate.loss_bp_per_year.upper < 1
    assert certificate.states[0].faces["a.max"].verdict == "binding"


def test_a_cap_that_the_optimum_floats_below_is_not_called_binding():
    problem = bundled("capped_costs", steps=4, horizon=4 / 12, costs={"proportional": 0.004})
    (today,) = certify(trained(problem, 20), settings=replace(SETTINGS, paths=512)).states
    best = solve(problem, nodes=61).weights(0, [[0.0]], [[0.0]])[0, 0]
    assert best < problem.constraints.limits.max() - 1e-3
    assert "binding" not in {face.verdict for face in today.faces.values()}


def test_an_interval_that_is_only_the_range_of_the_limits_on_risk_says_so():
    limits = {"min_weight": 0, "max_total": 1, "max_volatility": 0.06}
    covariance = [[0.04, -0.006], [-0.006, 0.01]]
    problem = samegrid.Problem.from_moments(
        {"a": 0.05, "b": 0.02}, covariance, rate=0.02, horizon=1, steps=2, risk_aversion=3,
        constraints=limits, costs={"proportional": 0.002},
    )  # fmt: skip
    today = todays_statement(problem, TodaysRegion(problem), np.zeros(2), {}, 1.0, Bracket(1, 1))
    ellipse = 0.06 * np.sqrt(np.linalg.inv(covariance).diagonal())
    for (low, high), most in zip(today.optimal_weights.values(), ellipse, strict=True):
        assert low == 0
        assert most <= high < 1.002 * most
    assert all("only the range that the limits allow" in today.reasons[name] for name in "ab")


def test_a_market_in_python_trains_and_loses_less_than_its_baselines():
    run = trained(replace(moving_volatility, costs={"proportional": 0.005}), 40)
    certificate = certify(run, settings=replace(SETTINGS, paths=1024, baseline_paths=512))
    least = min(own.loss_bp_per_year.lower for own in certificate.baselines.values())
    assert certificate.loss_bp_per_year.upper < least


def test_a_false_claim_of_constant_loadings_is_refused():
    class Claiming(MovingVolatility):
        constant_loadings = True

    run = trained(replace(moving_volatility, market=Claiming(), costs={"proportional": 0.005}), 0)
    with pytest.raises(InputError, match="declares constant_loadings"):
        certify(run, settings=SETTINGS)
