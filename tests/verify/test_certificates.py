"""Certificates against exact answers."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from checkout import TESTS
from checks import assert_true, fixed_mix
from commands import certificate_in, samegrid
from markets import QUICK, bundled, moving_volatility, random_problem
from published import PUBLISHED
from scipy.interpolate import CubicSpline

import verify
from lightning_modules import train
from samegrid import InputError, load_policy
from samegrid.reference import solve
from samegrid.runs.recipe import DualRecipe, PolicyRecipe, Recipe
from verify import Certificate, Settings, Tolerance

SMALL = Settings(paths=4096, states=12)


def test_the_main_job_is_true_and_tight(tmp_path):
    printed = samegrid("run", "us_industries", "tolerance.loss_bp=0.01", "--out", tmp_path).stdout
    certificate = Certificate.read(tmp_path / "certificate.json")
    counts = assert_true(certificate, solve(bundled("us_industries")), load_policy(tmp_path))
    stored = json.loads((TESTS / "optima.json").read_text())["us_industries"]
    optimum = certificate.optimal_certainty_equivalent
    assert optimum.lower < stored["certainty_equivalent"] < optimum.upper < optimum.lower + 1e-4
    assert certificate.residual.upper < 2e-7
    assert counts["found_binding"] >= 0.9 * counts["truly_binding"]
    assert counts["found_slack"] >= 0.8 * counts["truly_slack"]
    assert (certificate.verdict, len(certificate.states), certificate.states[0].step) == (
        "accept",
        96,
        0,
    )
    assert len(printed.splitlines()) <= 24 and max(map(len, printed.splitlines()[:-1])) <= 100
    assert "bp a year" in printed and "declared model" in printed


@pytest.mark.parametrize(
    ("seed", "assets", "predictors", "spanned"),
    [
        (0, 4, 0, False),
        (1, 9, 0, False),
        (2, 3, 1, False),
        (3, 5, 1, True),
        (4, 3, 2, False),
        (5, 1, 2, False),
    ],
)
def test_random_markets_and_polyhedra(tmp_path, seed, assets, predictors, spanned):
    problem = random_problem(seed, assets, predictors, spanned=spanned)
    train(problem, tmp_path, QUICK)
    counts = assert_true(
        verify.certify(tmp_path, settings=SMALL), solve(problem), load_policy(tmp_path)
    )
    assert counts["found_binding"] + counts["found_slack"] >= 0.7 * (
        counts["truly_binding"] + counts["truly_slack"]
    )


@pytest.mark.parametrize(
    "changes", [{"steps": 1}, {"steps": 5, "constraints": {}, "initial_wealth": 1e6}]
)
def test_one_step_and_no_rows(tmp_path, changes):
    problem = bundled("us_stocks", horizon=0.5, **changes)
    train(problem, tmp_path, QUICK)
    assert (
        assert_true(
            verify.certify(tmp_path, settings=SMALL), solve(problem), load_policy(tmp_path)
        )["intervals"]
        == 12
    )


def test_every_row_of_a_degenerate_vertex_is_certified(tmp_path):
    market = bundled("merton").document()["market"] | {"premium": [0.3, 0.4, 0.5, 0.6, 0.2]}
    problem = bundled(
        "merton",
        steps=2,
        market=market,
        constraints={"min_weight": 0, "max_weight": 0.25, "max_total": 1},
    )
    train(problem, tmp_path)
    certificate = verify.certify(tmp_path, settings=replace(SMALL, states=2))
    counts = assert_true(certificate, solve(problem), load_policy(tmp_path))
    assert counts["found_binding"] == counts["truly_binding"] == 12
    assert certificate.states[0].faces["a1.max"].multiplier_lower == 0
    assert certificate.states[0].included == ["a1", "a2", "a3", "a4"]


def test_merton_radii_exclusions_and_leakage_match_the_closed_forms(tmp_path):
    problem = bundled("merton")
    train(problem, tmp_path)
    solution = solve(problem)
    optimum, multipliers = solution.weights(0, [[]])[0], solution.multipliers(0, [[]])[0]
    covariance = problem.market.loadings @ problem.market.loadings.T
    move = np.array([0.02, 0, -0.01, 0, 0.01])
    exact = verify.certify(tmp_path, fixed_mix(*optimum + move), settings=Settings(states=0))
    distance = math.sqrt(move @ covariance @ move)
    assert distance < exact.radius.covariance < 1.03 * distance
    sharpest = dict(zip(problem.market.assets, covariance @ move / distance, strict=True))
    assert exact.radius.along(sharpest) == pytest.approx(exact.radius.covariance)
    assert exact.radius.support_failure_mass("a3", 0.1) == pytest.approx(
        (exact.radius.assets["a3"] / 0.1) ** 2
    )

    leaky = verify.certify(
        tmp_path, fixed_mix(*optimum + np.array([0, 0, 0, 0.003, 0])), settings=SMALL
    )
    assert list(leaky.exclusions) == ["a2.min", "a4.min"]
    assert 0.98 * multipliers[3] < leaky.exclusions["a4.min"].multiplier_lower < multipliers[3]
    assert 0.003 < leaky.exclusions["a4.min"].leakage_upper < 0.0033
    residual = leaky.residual
    assert residual.fenchel + sum(map(sum, residual.ledger.values())) == pytest.approx(
        residual.mean, rel=1e-10
    )
    assert sum(residual.ledger["a4.min"]) > 0.9 * residual.mean


def test_the_three_estimators_share_a_mean(tiny_run):
    residual = verify.certify(
        tiny_run, fixed_mix(0.2, 0.2), settings=Settings(states=0, sampling="plain")
    ).residual
    for estimate in (residual.separate, residual.common_random_numbers):
        assert abs(estimate.mean - residual.mean) < 4 * (
            estimate.standard_error + residual.standard_error
        )
    assert residual.path_gain > 50


def test_plain_sampling_that_misses_the_utility_is_withheld_with_the_reason(tmp_path):
    market = {"rate": 0, "assets": ["stocks"], "premium": [0.15], "volatility": [0.15]}
    problem = bundled("merton", horizon=12, steps=4, risk_aversion=8, market=market, constraints={})
    train(problem, tmp_path)
    plain = verify.certify(
        tmp_path,
        settings=Settings(paths=4096, states=1, sampling="plain"),
        tolerance=Tolerance(loss_bp=100),
    )
    assert plain.residual.upper is plain.loss_bp_per_year.upper is plain.radius.covariance is None
    assert plain.states[0].optimal_weights == {"stocks": [None, None]}
    assert plain.verdict == "undecided"
    assert any("paths carry" in warning for warning in plain.warnings)
    assert verify.certify(tmp_path, settings=Settings(paths=4096, states=0)).residual.upper > 0


def test_undecided_says_what_would_help(tiny_run):
    settings = Settings(paths=512, states=0)
    loss = verify.certify(tiny_run, fixed_mix(0.3, 0.3), settings=settings).loss_bp_per_year
    close = verify.certify(
        tiny_run,
        fixed_mix(0.3, 0.3),
        settings=settings,
        tolerance=Tolerance(loss_bp=0.97 * loss.upper),
    )
    assert close.verdict == "undecided" and "verify.paths=" in close.advice[0]
    assert (
        "dual is too loose"
        in verify.certify(tiny_run, settings=settings, tolerance=Tolerance(radius=1e-3)).advice[0]
    )
    far = verify.certify(
        tiny_run, fixed_mix(0.3, 0.3), settings=settings, tolerance=Tolerance(radius=0.05)
    )
    assert "policy itself" in far.advice[0]


def test_the_error_budget_adds_up_and_the_seed_decides_the_certificate(tiny_run):
    again = verify.certify(tiny_run)
    assert json.loads(again.to_json()) == certificate_in(tiny_run)
    assert sum(again.provenance["error_budget"].values()) == pytest.approx(1 - again.confidence)
    assert (
        verify.certify(tiny_run, settings=Settings(paths=9001, states=0, seed=1)).residual.mean
        != again.residual.mean
    )


def test_the_policy_stage_improves_on_a_poor_dual(tmp_path):
    problem = bundled("us_stocks", steps=10)
    recipe = Recipe(
        DualRecipe(steps=0), PolicyRecipe(steps=60, learning_rate=1e-2, select_every=30)
    )
    train(problem, tmp_path / "trained", recipe)
    train(problem, tmp_path / "start", replace(recipe, policy=PolicyRecipe(steps=0)))
    trained, start = (
        solve(problem).evaluate(load_policy(tmp_path / name)).loss for name in ("trained", "start")
    )
    assert trained < 0.3 * start


def test_wild_training_never_gives_a_false_certificate(tmp_path):
    problem = bundled("one_asset", steps=5)
    train(problem, tmp_path, replace(QUICK, dual=DualRecipe(steps=20, learning_rate=1e4)))
    certificate = verify.certify(tmp_path, settings=SMALL)
    assert_true(certificate, solve(problem), load_policy(tmp_path))
    assert certificate.residual.upper > 1e-5


def moving_volatility_by_brute_force():
    """log q* and π* on grids of predictors and weights, with the returns integrated out."""
    h, gamma = 0.5 / 6, 4.0
    grid, weights = np.linspace(-3, 3, 241)[:, None], np.linspace(0, 0.4, 401)
    nodes = np.linspace(-6, 6, 49)
    shares = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    outlooks, log_q = {}, np.zeros(241)

    def values(step, y):
        sigma = 0.2 * np.exp(0.5 * np.tanh(y))
        growth = (
            0.02
            + 0.01 * step * h
            + weights * (0.03 + 0.25 * y)
            - gamma / 2 * (weights * sigma) ** 2
        )
        return (1 - gamma) * h * growth + outlooks[step](
            y * (1 - h) + (1 - gamma) * h * -0.24 * sigma * weights
        )

    for step in reversed(range(6)):
        ahead = np.exp(CubicSpline(grid[:, 0], log_q)(grid + 0.4 * math.sqrt(h) * nodes)) @ shares
        outlooks[step] = CubicSpline(grid[:, 0], np.log(ahead))
        log_q = values(step, grid).min(1)
    return math.exp(log_q[120] / (1 - gamma)), lambda step, y: weights[values(step, y).argmin()]


def test_a_python_market_with_moving_volatility(tmp_path):
    train(moving_volatility, tmp_path, QUICK)
    with pytest.raises(InputError, match="holds no code"):
        verify.certify(tmp_path)
    with pytest.raises(InputError, match="another market"):
        verify.certify(tmp_path, market=bundled("one_asset").market)
    certificate = verify.certify(
        tmp_path, settings=replace(SMALL, states=40), market=moving_volatility.market
    )
    optimum, best_weight = moving_volatility_by_brute_force()
    bracket = certificate.optimal_certainty_equivalent
    assert bracket.lower < optimum < bracket.upper < bracket.lower + 1e-4
    verdicts = []
    for state in certificate.states:
        weight, (low, high) = (
            best_weight(state.step, state.predictors[0]),
            state.optimal_weights["stock"],
        )
        assert low - 1e-3 <= weight <= high + 1e-3  # the grid's spacing
        for row, limit in (("stock.min", 0.0), ("stock.max", 0.4)):
            verdicts.append(state.faces[row].verdict)
            assert verdicts[-1] in ("unresolved", "binding" if weight == limit else "slack")
    assert verdicts.count("binding") >= 5 and verdicts.count("slack") >= 40
    assert certificate.radius.covariance > 0
    assert (
        certificate.radius.assets == {"stock": None}
        and "depends on the state" in certificate.radius.reason
    )


def test_a_false_claim_of_constant_loadings_is_refused(tmp_path):
    market = type("Boastful", (type(moving_volatility.market),), {"constant_loadings": True})()
    train(
        replace(moving_volatility, market=market),
        tmp_path,
        replace(QUICK, dual=DualRecipe(steps=0)),
    )
    with pytest.raises(InputError, match="declares constant_loadings"):
        verify.certify(tmp_path, settings=SMALL, market=market)


@pytest.mark.parametrize("number", [1, 5])
def test_a_published_frontier_is_matched(tmp_path, number):
    if not PUBLISHED.is_dir():
        pytest.skip("J. E. Beasley's OR-Library files may not be redistributed, and are absent")
    words = (PUBLISHED / f"port{number}.txt").read_text().split()
    count, figures = int(words[0]), np.array(words[1:], dtype=float)
    (means, deviations), pairs = (
        figures[: 2 * count].reshape(-1, 2).T,
        figures[2 * count :].reshape(-1, 3),
    )
    correlation, (first, second) = np.eye(count), pairs[:, :2].astype(int).T - 1
    correlation[first, second] = correlation[second, first] = pairs[:, 2]
    market = {
        "rate": 0,
        "assets": list(range(count)),
        "premium": means.tolist(),
        "volatility": deviations.tolist(),
        "correlation": correlation.tolist(),
    }
    limits = {"min_weight": 0, "min_total": 1, "max_total": 1}
    problem = {
        "horizon": 1,
        "steps": 1,
        "risk_aversion": 5,
        "market": market,
        "constraints": limits,
    }
    (tmp_path / "port.yaml").write_text(json.dumps(problem))
    samegrid(
        "run",
        tmp_path / "port.yaml",
        "verify.states=2",
        "wandb.mode=off",
        "--out",
        tmp_path / "run",
    )
    frontier = np.loadtxt(PUBLISHED / f"portef{number}.txt")
    certificate = certificate_in(tmp_path / "run")
    for bound in certificate["optimal_certainty_equivalent"].values():
        assert math.log(bound) == pytest.approx((frontier @ [1, -2.5]).max(), abs=1e-7)
    assert certificate["states"][0]["faces"]["total.min"]["verdict"] == "fixed"


def test_the_trained_policy_checks_its_arguments(tiny_run):
    policy = load_policy(tiny_run)
    assert policy(torch.zeros(3), torch.ones(3), torch.zeros(3, 1)).shape == (3, 2)
    with pytest.raises(InputError, match="shaped"):
        policy(torch.zeros(3), torch.ones(3), torch.zeros(3))
