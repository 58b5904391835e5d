import json
from dataclasses import replace
from functools import cache

import daqp
import numpy as np
import pytest
import torch
from checkout import TESTS
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from samegrid.errors import InputError
from samegrid.model.factor_market import FactorMarket
from samegrid.model.problem import Problem, load_problem
from samegrid.reference import grid, refinement_table, solve

OPTIMA = json.loads((TESTS / "optima.json").read_text())
FOUR = ["a", "b", "c", "d"]
POLYHEDRA = {
    "no rows": {},
    "orthant": {"min_weight": 0},
    "degenerate": {"min_weight": 0, "max_weight": 0.5, "max_total": 1},
    "single point": {"max_weight": 0.25, "min_total": 1},
    "fully invested": {"min_weight": 0, "min_total": 1, "max_total": 1},
    "redundant": {
        "min_weight": {"a": 0.1, "b": -0.2},
        "linear": {
            "pair": {"weights": {"a": 1, "b": 1}, "min": -0.1, "max": 0.4},
            "pair_in_percent": {"weights": {"a": 100, "b": 100}, "max": 40},
        },
    },
}


def bundled(name):
    return load_problem(TESTS.parent / "conf" / "problems" / f"{name}.yaml")


@cache
def solved(name):
    return solve(bundled(name))


def synthetic(predictors, limits, assets=FOUR, steps=6):
    generator, count = np.random.default_rng(3), len(assets)
    market = {
        "rate": 0.02,
        "assets": assets,
        "premium": generator.uniform(0.02, 0.08, count).tolist(),
        "volatility": generator.uniform(0.15, 0.25, count).tolist(),
        "correlation": (0.2 + 0.8 * np.eye(count)).tolist(),
        "predictors": [
            {
                "name": f"signal{index}",
                "mean": 1.0 - index,
                "start": 1.1 - index,
                "mean_reversion": 0.6 + index,
                "volatility": 0.3,
                "correlation": generator.uniform(-0.4, 0.1, count).tolist(),
                "slope": generator.uniform(-0.15, 0.15, count).tolist(),
            }
            for index in range(predictors)
        ],
    }
    if predictors == 2:
        market["predictor_correlation"] = [[1.0, 0.4], [0.4, 1.0]]
    investor = {"horizon": 1.0, "steps": steps, "risk_aversion": 3.0}
    return Problem.from_document({**investor, "market": market, "constraints": limits})


def long_horizon(steps, correlation=-0.988997):
    document = json.loads(json.dumps(bundled("us_stocks").document()))
    document["market"]["predictors"][0]["correlation"] = [correlation]
    changes = {"horizon": 20.0, "steps": steps, "risk_aversion": 10.0, "constraints": {}}
    return Problem.from_document({**document, **changes})


def around_start(problem, count=40, spread=0.3):
    start = np.array(problem.market.start)
    return start + spread * np.random.default_rng(0).uniform(-1, 1, (count, len(start)))


def constant(weights):
    return lambda time, wealth, predictors: torch.tensor(weights).expand(len(time), -1)


def perturbed(solution, change):
    def policy(time, wealth, predictors):
        step = round(float(time[0]) / solution.problem.step_length)
        return torch.tensor(solution.weights(step, predictors.numpy()) + change)

    return policy


def riccati(problem, fixed=None):
    """With linear predictors and no limits, ``log q = ½ xᵀPx`` in ``x = (1, y - mean)``.

    Returns P at the first date and the map from x to the first weights, which are optimal or
    held at ``fixed``.
    """
    market, h, gamma = problem.market, problem.step_length, problem.risk_aversion
    size, assets = 1 + len(market.start), len(market.assets)
    traded, orthogonal = (np.pad(m, ((1, 0), (0, 0))) for m in (market.traded, market.orthogonal))
    noise = h * (traded @ traded.T + orthogonal @ orthogonal.T)
    kept = np.diag([1, *(1 - h * market.mean_reversion)])
    centre = np.hstack([kept, (1 - gamma) * h * traded @ market.loadings.T])
    premium = np.vstack([market.premium, market.slopes])
    risk = gamma * market.loadings @ market.loadings.T
    growth = np.block([[np.zeros((size, size)), premium], [premium.T, -risk]])
    growth[0, 0] = 2 * market.rate
    form = np.zeros((size, size))
    for _ in range(problem.steps):
        damping = np.eye(size) - form @ noise
        averaged = np.linalg.solve(damping, form)
        averaged[0, 0] -= np.log(np.linalg.det(damping))
        joint = (1 - gamma) * h * growth + centre.T @ averaged @ centre
        weights = -np.linalg.solve(joint[size:, size:], joint[size:, :size])
        if fixed is not None:
            weights = np.column_stack([fixed, np.zeros((assets, size - 1))])
        action = np.vstack([np.eye(size), weights])
        form = action.T @ joint @ action
    return form, weights


def exact(problem, predictors, fixed=None):
    form, weights = riccati(problem, fixed)
    points = np.column_stack([np.ones(len(predictors)), predictors - problem.market.mean])
    return np.exp(0.5 * ((points @ form) * points).sum(axis=1)), points @ weights.T


def hermite_average(values, spacing):
    shocks, weights = np.polynomial.hermite_e.hermegauss(41)
    nodes = spacing * np.arange(len(values))
    reached = (nodes[:, None] + shocks).clip(0, nodes[-1])
    return np.log(np.exp(CubicSpline(nodes, values)(reached)) @ weights / weights.sum())


@pytest.mark.parametrize("name", OPTIMA)
def test_stored_optima_are_reproduced_with_a_41_point_hermite_rule(name, monkeypatch):
    """The stored values carry that rule's error at the kinks, so it stands in for ours here."""
    monkeypatch.setattr(grid, "_log_average", hermite_average)
    problem, stored = bundled(name), OPTIMA[name]
    solution = solve(problem)
    assert solution.certainty_equivalent == pytest.approx(stored["certainty_equivalent"], abs=1e-8)
    first = solution.weights(0, [problem.market.start])[0]
    assert_allclose(first, stored["first_weights"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", OPTIMA)
def test_stored_optima_are_met_to_their_own_quadrature_error(name):
    stored = OPTIMA[name]["certainty_equivalent"]
    assert solved(name).certainty_equivalent == pytest.approx(stored, abs=2e-7)


def test_one_asset_matches_a_plain_recursion_with_a_dense_rule():
    h, cross = 1 / 30, -0.35 * 0.35 * 0.2
    shocks = np.linspace(-8, 8, 401)
    density = np.exp(-(shocks**2) / 2)
    signal = np.linspace(-2, 2, 1601)
    premium, drifted = 0.025 + 0.1 * np.tanh(signal / 0.3), signal * (1 - 1.5 * h)
    reached = (signal[:, None] + 0.35 * h**0.5 * shocks).clip(-2, 2)
    log_q, weight = np.zeros((2, len(signal)))
    for _ in range(30):
        mean = np.exp(CubicSpline(signal, log_q)(reached)) @ density / density.sum()
        outlook = CubicSpline(signal, np.log(mean))
        for _ in range(8):
            hedge = cross * outlook(drifted - 2 * h * cross * weight, 1)
            weight = ((premium + hedge) / 0.12).clip(0, 1.5)
        growth = 0.02 + weight * premium - 0.06 * weight**2
        log_q = -2 * h * growth + outlook(drifted - 2 * h * cross * weight)
    solution = solved("one_asset")
    assert solution.certainty_equivalent == pytest.approx(np.exp(-log_q[800] / 2), abs=5e-10)
    assert_allclose(solution.weights(0, signal[500:1100, None])[:, 0], weight[500:1100], atol=1e-7)


@pytest.mark.parametrize(
    ("build", "nodes"),
    [
        (lambda: synthetic(0, {}), None),
        (lambda: synthetic(1, {}), 201),
        (lambda: synthetic(2, {}), 41),
        (lambda: long_horizon(240), 201),
        (lambda: long_horizon(80, correlation=-1.0), 201),
    ],
    ids=["merton", "one predictor", "two predictors", "twenty years", "fully spanned"],
)
def test_unconstrained_linear_markets_match_the_closed_form(build, nodes):
    problem = build()
    solution, predictors = solve(problem, nodes=nodes), around_start(problem)
    continuation, weights = exact(problem, predictors)
    assert_allclose(solution.continuation(0, predictors), continuation, rtol=1e-9)
    assert_allclose(solution.weights(0, predictors), weights, atol=1e-8)

    fixed, start = np.full(weights.shape[1], 0.25), np.array([problem.market.start])
    best, held = exact(problem, start)[0][0], exact(problem, start, fixed)[0][0]
    error, excess = solution.evaluate(constant(fixed)), problem.risk_aversion - 1
    assert error.loss == pytest.approx((held - best) / excess, rel=1e-8)
    assert error.certainty_equivalent == pytest.approx(held ** (-1 / excess), rel=1e-9)
    rate = np.log(solution.certainty_equivalent / error.certainty_equivalent) / problem.horizon
    assert error.loss_bp_per_year == pytest.approx(1e4 * rate)


def test_the_grid_follows_a_reckless_policy():
    problem, fixed = long_horizon(80), np.array([3.0])
    start = np.array([problem.market.start])
    loss = (exact(problem, start, fixed)[0][0] - exact(problem, start)[0][0]) / 9
    assert solve(problem, nodes=201).evaluate(constant(fixed)).loss == pytest.approx(loss, rel=1e-7)


def test_one_step_matches_brute_force_over_both_shocks():
    solution, step, relaxation = solved("one_asset"), 10, 0.05
    h, nodes = 1 / 30, np.linspace(-7, 7, 57)
    traded, orthogonal = (axis.ravel() for axis in np.meshgrid(nodes, nodes))
    density = np.exp(-(traded**2 + orthogonal**2) / 2)
    innovation = 0.35 * h**0.5 * (-0.35 * traded + (1 - 0.35**2) ** 0.5 * orthogonal)
    for signal in (-0.3, 0.1):
        ahead = solution.continuation(step + 1, (signal * (1 - 1.5 * h) + innovation)[:, None])
        premium = 0.025 + 0.1 * np.tanh(signal / 0.3)

        def action_value(weight, ahead=ahead, premium=premium):
            growth = h * (0.02 + weight * premium - 0.02 * weight**2)
            power = np.exp(-2 * (growth + 0.2 * h**0.5 * weight * traded))
            return (power * ahead) @ density / density.sum()

        free = minimize_scalar(action_value).x
        weight, state = max(free, 0), [[signal]]
        value = action_value(weight)
        slope = (action_value(weight + 1e-4) - action_value(weight - 1e-4)) / 2e-4
        gain = (value - action_value(max(free, -relaxation))) / 2
        assert solution.continuation(step, state)[0] == pytest.approx(value, abs=1e-9)
        assert solution.weights(step, state)[0, 0] == pytest.approx(weight, abs=2e-6)
        assert solution.active(step, state)[0].tolist() == [signal < 0, False]
        assert_allclose(
            solution.multipliers(step, state), [[slope / (2 * h * value), 0]], atol=1e-7
        )
        secant = solution.secant(step, state, "stock.min", relaxation)[0]
        assert secant == pytest.approx(gain / (relaxation * h * value), abs=1e-7)


def merton_weights(problem, premium):
    market, constraints = problem.market, problem.constraints
    hessian = problem.risk_aversion * market.loadings @ market.loadings.T
    if not constraints.names:
        return np.linalg.solve(hessian, premium)
    weights, _, status, _ = daqp.solve(
        hessian, -premium, constraints.matrix, constraints.limits, primal_tol=1e-11
    )
    assert status == 1
    return weights


@pytest.mark.parametrize("name", POLYHEDRA)
@pytest.mark.parametrize("dimension", [0, 1, 2])
def test_the_last_step_is_the_merton_program_on_any_polyhedron(dimension, name):
    problem = synthetic(dimension, POLYHEDRA[name], steps=3)
    market, solution = problem.market, solve(problem, nodes=31)
    predictors = around_start(problem, spread=0.8)
    premia = market.premium + (predictors - market.mean) @ market.slopes
    weights, multipliers = solution.weights(2, predictors), solution.multipliers(2, predictors)
    assert_allclose(weights, [merton_weights(problem, premium) for premium in premia], atol=1e-9)
    gradient = premia - 3 * weights @ market.loadings @ market.loadings.T
    assert_allclose(multipliers @ problem.constraints.matrix, gradient, atol=1e-10)
    assert (multipliers >= 0).all()
    assert (solution.slack(0, predictors) > -1e-9).all()
    assert_allclose(multipliers * solution.slack(2, predictors), 0, atol=1e-11)


def test_merton_with_225_assets_fully_invested():
    problem = synthetic(0, POLYHEDRA["fully invested"], [f"a{index}" for index in range(225)])
    market, solution = problem.market, solve(problem)
    weights = merton_weights(problem, market.premium)
    growth = 0.02 + weights @ market.premium - 1.5 * ((weights @ market.loadings) ** 2).sum()
    assert_allclose(solution.weights(0, np.empty((1, 0)))[0], weights, atol=1e-10)
    assert solution.certainty_equivalent == pytest.approx(np.exp(growth), abs=1e-12)


def test_a_secant_is_below_the_multiplier_even_at_a_degenerate_vertex():
    problem = synthetic(1, POLYHEDRA["degenerate"])
    solution, predictors = solve(problem, nodes=201), around_start(problem, spread=1.2)
    multipliers = solution.multipliers(1, predictors)
    secants = np.column_stack([solution.secant(1, predictors, row, 1e-3) for row in range(9)])
    assert (solution.active(1, predictors).sum(axis=1) > 4).any()
    assert secants.max() > 0.01
    assert (secants <= multipliers + 1e-10).all()


def test_an_idle_second_predictor_changes_nothing():
    document = bundled("two_asset").document() | {"steps": 8}
    market = document["market"]
    idle = {"name": "idle", "mean_reversion": 0.5, "volatility": 0.2}
    idle |= {"correlation": [0.2, -0.1], "slope": [0.0, 0.0]}
    both = market | {"predictors": [idle, *market["predictors"]]}
    both["predictor_correlation"] = [[1.0, 0.5], [0.5, 1.0]]
    one = solve(Problem.from_document(document))
    two = solve(Problem.from_document(document | {"market": both}))
    assert two.certainty_equivalent == pytest.approx(one.certainty_equivalent, abs=1e-7)


def test_a_tiny_loss_keeps_its_digits():
    problem = synthetic(1, {})
    solution, direction = solve(problem, nodes=201), np.array([1.0, -2.0, 0.0, 0.5])
    small, tiny = (solution.evaluate(perturbed(solution, e * direction)) for e in (1e-5, 1e-7))
    assert small.loss < 1e-10
    assert tiny.loss * 1e4 == pytest.approx(small.loss, rel=1e-4, abs=0)
    assert_allclose(small.asset_distances, 1e-5 * np.abs(direction), atol=1e-14)
    distance = np.linalg.norm(1e-5 * direction @ problem.market.loadings)
    assert small.covariance_distance == pytest.approx(distance)
    # Under the optimal policy X^(1-γ) q* is a martingale.
    assert small.total_weight == pytest.approx(solution.certainty_equivalent**-2)


def test_both_evaluations_agree_with_plain_simulation():
    problem = replace(bundled("two_asset"), steps=6, initial_wealth=50.0)
    solution, market, h, paths = solve(problem, nodes=401), problem.market, 1 / 6, 20_000

    def by_signal(time, wealth, predictors):
        return 0.5 * torch.sigmoid(predictors * torch.tensor([3.0, -3.0]) + time[:, None])

    def by_wealth(time, wealth, predictors):
        return by_signal(time, wealth, predictors) * torch.sigmoid((wealth[:, None] - 50) / 2)

    def extra_weight(step, predictors):
        return step * predictors[:, 0] ** 2

    def plain_samples(policy):
        generator = np.random.default_rng(1)
        signal, wealth = np.zeros((paths, 1)), np.ones(paths)
        total, squares = np.zeros((2, paths))
        for step in range(6):
            inputs = (np.full(paths, step * h), 50 * wealth, signal)
            weights = policy(*map(torch.tensor, inputs)).numpy()
            miss = (weights - solution.weights(step, signal)) @ market.loadings
            coefficient = solution.continuation(step, signal) + extra_weight(step, signal)
            total += h * wealth**-2 * coefficient
            squares += h * wealth**-2 * coefficient * (miss**2).sum(axis=1)
            traded, orthogonal = np.split(h**0.5 * generator.standard_normal((paths, 3)), [2], 1)
            premium = market.premium + np.tanh(signal / 0.25) @ market.slopes
            exposure = weights @ market.loadings
            wealth = wealth * np.exp(h * (0.02 + (weights * premium).sum(axis=1)))
            wealth = wealth * np.exp((exposure * (traded - h * exposure / 2)).sum(axis=1))
            signal = signal * (1 - 1.5 * h) + traded @ market.traded.T
            signal += orthogonal @ market.orthogonal.T
        return np.array([(wealth**-2 - solution.certainty_equivalent**-2) / 2, total, squares])

    recursed = solution.evaluate(by_signal, extra_weight=extra_weight)
    sampled = solution.evaluate_by_simulation(by_wealth, paths, 0, extra_weight=extra_weight)
    for policy, error in ((by_signal, recursed), (by_wealth, sampled)):
        samples = plain_samples(policy)
        sums = [error.loss, error.total_weight, error.total_weight * error.covariance_distance**2]
        # Four standard errors of a difference of two estimates, neither noisier than the plain one.
        tolerance = 4 * np.sqrt(2 * samples.var(axis=1) / paths)
        assert (np.abs(sums - samples.mean(axis=1)) < tolerance).all()
    simulated = solution.evaluate_by_simulation(by_signal, paths, 0)
    assert abs(simulated.loss - recursed.loss) < 4 * simulated.standard_error < 0.03 * recursed.loss


def test_refinement_settles():
    coarse, middle, fine = refinement_table(bundled("one_asset"), (101, 801, 1601))
    assert coarse.policy_change is None
    assert abs(fine.certainty_equivalent_change) < 1e-9 < abs(middle.certainty_equivalent_change)
    assert fine.policy_change < middle.policy_change / 10


def test_other_markets_are_refused():
    class Custom(FactorMarket):
        pass

    problem = bundled("one_asset")
    with pytest.raises(InputError, match="Python market"):
        solve(replace(problem, market=Custom(problem.market.document)))
    with pytest.raises(InputError, match="at most 2 predictors"):
        solve(bundled("three_predictors"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.weights(30, [[0.0]]), "step must be"),
        (lambda s: s.weights(0, [0.0]), "shaped"),
        (lambda s: s.weights(0, [[np.nan]]), "finite"),
        (lambda s: s.weights(0, [[40.0]]), "beyond"),
        (lambda s: s.secant(0, [[0.0]], "stock.mn", 0.1), "stock.min"),
        (lambda s: s.secant(0, [[0.0]], 0, 0.0), "relaxation"),
        (lambda s: s.evaluate(constant([0.1, 0.1])), "shaped"),
        (lambda s: s.evaluate(constant([np.nan])), "not finite"),
        (lambda s: solve(s.problem, nodes=10**8), "limit"),
    ],
)
def test_bad_questions_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(solved("one_asset"))
