"""The dynamic programs with costs, against quadrature, search and each other."""

import itertools
import math

import numpy as np
import pytest
import torch
from markets import bundled
from scipy.optimize import brentq, minimize, minimize_scalar

from samegrid import Failure, InputError, Problem
from samegrid.reference import solve

SIMPLEX = {"min_weight": 0, "max_total": 1}
PAIR = {
    "rate": 0.02,
    "assets": ["a", "b"],
    "premium": [0.05, 0.035],
    "volatility": [0.2, 0.15],
    "correlation": [[1, 0.4], [0.4, 1]],
}
SINGLE = {"rate": 0.02, "assets": ["a"], "premium": [0.05], "volatility": [0.2]}


def problem_of(market, costs, constraints=SIMPLEX, liquidate=False, **rest):
    investor = {"horizon": 1, "steps": 3, "risk_aversion": 4} | rest
    costs = costs if isinstance(costs, dict) else {"proportional": costs}
    costs = costs | {"liquidate": liquidate}
    return Problem.from_document(
        investor | {"market": market, "constraints": constraints, "costs": costs}
    )


def bp(problem, certainty_equivalent):
    return 1e4 * math.log(certainty_equivalent) / problem.horizon


def equivalent(wealth, chances, risk_aversion):
    if risk_aversion == 1:
        return math.exp(chances @ np.log(wealth))
    return (chances @ wealth ** (1 - risk_aversion)) ** (1 / (1 - risk_aversion))


def kept(weights, holdings, costs):
    return brentq(lambda phi: phi - 1 + costs @ np.abs(phi * weights - holdings), 0.5, 1.01)


def test_one_asset_with_a_predictor_matches_another_dynamic_program():
    signal = {"name": "signal", "mean_reversion": 1.5, "volatility": 0.35, "start": 0}
    signal |= {"correlation": [-0.35], "slope": [0.1], "saturation": 0.3}
    market = SINGLE | {"premium": [0.025], "predictors": [signal]}
    problem = problem_of(market, 0.005, steps=12, risk_aversion=3)
    solution = solve(problem)
    assert bp(problem, solution.certainty_equivalent) == pytest.approx(253.18, abs=0.005)
    assert solution.no_trade_region(0, [[0.0]]).ravel() == pytest.approx([0.003, 0.437], abs=0.002)

    def optimal(time, wealth, predictors, holdings):
        return solution.weights(round(12 * float(time[0])), predictors, holdings)

    assert abs(solution.evaluate(optimal).loss_bp_per_year) < 1e-9


@pytest.mark.parametrize("risk_aversion", [1, 5])
def test_a_binding_cap_matches_two_dates_of_direct_quadrature(risk_aversion):
    cost, cap, half = 0.004, 0.2, 0.5
    problem = problem_of(
        SINGLE, cost, {"min_weight": 0, "max_weight": cap}, steps=2, risk_aversion=risk_aversion
    )

    def returns(count):
        shocks = np.linspace(-8, 8, count)
        chances = np.exp(-(shocks**2) / 2)
        return np.exp(half * (0.05 - 0.02) + 0.2 * half**0.5 * shocks), chances / chances.sum()

    (first, chances), (second, later_chances) = returns(4001), returns(33)
    choices = np.linspace(0, cap, 401)
    last = [equivalent(1 + w * (second - 1), later_chances, risk_aversion) for w in choices]

    def value(weight):
        growth = 1 + weight * (first - 1)
        held = (weight * first / growth)[:, None]
        sign = np.sign(choices - held)
        best = ((1 + sign * cost * held) / (1 + sign * cost * choices) * last).max(axis=1)
        best = np.maximum(best, np.interp(held[:, 0], choices, last, right=0))
        return equivalent(growth * best, chances, risk_aversion) / (1 + cost * weight)

    found = minimize_scalar(lambda weight: -value(weight), bounds=(0, cap))
    truth = math.exp(0.02) * max(-found.fun, value(cap))
    assert bp(problem, solve(problem).certainty_equivalent) == pytest.approx(
        bp(problem, truth), abs=0.002
    )


@pytest.mark.parametrize(
    ("held", "sell", "liquidate"),
    [([0.9, 0.0], [0.02, 0.5], False), ([0.05, 0.9], [0.0, 0.5], False), ([0, 0], [0.01, 0], True)],
)
def test_costs_by_side_match_a_direct_search_over_one_date(held, sell, liquidate):
    buy, sell, held = np.array([0.004, 0.001]), np.array(sell), np.array(held)
    limits = SIMPLEX | {"max_weight": {"b": 0.6}}
    costs = {"buy": list(buy), "sell": list(sell)}
    problem = problem_of(PAIR, costs, limits, liquidate, steps=1, holdings=list(held))
    nodes, chances = np.polynomial.hermite_e.hermegauss(16)
    shocks = np.array(list(itertools.product(nodes, nodes))) @ problem.market.loadings.T
    growth = np.exp(problem.market.premium - np.array([0.04, 0.0225]) / 2 + shocks)
    chances = np.outer(chances, chances).ravel() / chances.sum() ** 2

    def after(trades):
        amounts = held + trades[:2] - trades[2:]
        return amounts, 1 - buy @ trades[:2] - sell @ trades[2:]

    def loss(trades):
        amounts, left = after(trades)
        final = growth @ (amounts * (1 - liquidate * sell)) + left - amounts.sum()
        return -100 * math.log(equivalent(final, chances, 4))

    def slack(trades):
        amounts, left = after(trades)
        return [*amounts, left - amounts.sum(), 0.6 * left - amounts[1]]

    limits = {"type": "ineq", "fun": slack}
    found = minimize(loss, np.zeros(4), bounds=[(0, 1)] * 4, constraints=limits, tol=1e-12)
    solution, (amounts, left) = solve(problem, nodes=61), after(found.x)
    assert bp(problem, solution.certainty_equivalent) == pytest.approx(
        200 - 100 * found.fun, abs=0.01
    )
    assert solution.weights(0, [[]], [held])[0] == pytest.approx(amounts / left, abs=1e-3)


@pytest.mark.parametrize(("risk_aversion", "liquidate"), [(1, False), (6, True)])
def test_buy_and_hold_of_two_assets_matches_quadrature(risk_aversion, liquidate):
    costs, mix, held = np.array([0.01, 0.003]), np.array([0.5, 0.3]), np.array([0.1, 0.7])
    problem = problem_of(
        PAIR, list(costs), liquidate=liquidate, risk_aversion=risk_aversion, holdings=list(held)
    )

    def policy(time, wealth, predictors, holdings):
        return holdings if time[0] > 0 else torch.tensor(mix[None])

    nodes, chances = np.polynomial.hermite_e.hermegauss(20)
    shocks = np.array(list(itertools.product(nodes, nodes))) @ problem.market.loadings.T
    growth = np.exp(0.02 + problem.market.premium - np.array([0.04, 0.0225]) / 2 + shocks)
    wealth = growth @ (mix * (1 - liquidate * costs)) + 0.2 * math.exp(0.02)
    chances = np.outer(chances, chances).ravel() / chances.sum() ** 2
    truth = kept(mix, held, costs) * equivalent(wealth, chances, risk_aversion)
    value = solve(problem, nodes=61).evaluate(policy)
    assert value.certainty_equivalent == pytest.approx(truth, abs=1e-8)
    assert value.loss > 0


def test_a_second_asset_that_cannot_be_held_changes_nothing():
    alone = solve(problem_of(SINGLE, 0.005, holdings=[0.8]))
    limits = SIMPLEX | {"max_weight": {"b": 0}}
    beside = solve(problem_of(PAIR, 0.005, limits, holdings=[0.8, 0]), nodes=81)
    assert beside.certainty_equivalent == pytest.approx(alone.certainty_equivalent, abs=2e-7)


@pytest.mark.parametrize(
    "limits",
    [
        SIMPLEX,
        SIMPLEX | {"max_weight": {"a": 0.22}, "min_total": 0.3},
        SIMPLEX | {"min_total": 1},
        SIMPLEX | {"linear": {"tilt": {"weights": [1, -2], "max": -0.4}}},
    ],
)
def test_no_feasible_trade_in_two_assets_beats_the_chosen_one(limits):
    costs = np.array([0.004, 0.002])
    problem = problem_of(PAIR, list(costs), limits, steps=1, horizon=0.5)
    holdings = np.random.default_rng(0).dirichlet([1, 1, 2], 40)[:, :2]
    chosen = solve(problem, nodes=81).weights(0, np.zeros((40, 0)), holdings)
    rows = problem.constraints
    assert (chosen @ rows.matrix.T <= rows.limits + 1e-10).all()

    nodes, chances = np.polynomial.hermite_e.hermegauss(8)
    shocks = np.array(list(itertools.product(nodes, nodes))) @ problem.market.loadings.T
    excess = np.expm1(0.5 * (problem.market.premium - [0.02, 0.01125]) + 0.5**0.5 * shocks)
    chances = np.outer(chances, chances).ravel() / chances.sum() ** 2
    grid = np.array(list(itertools.product(np.linspace(0, 1, 201), repeat=2)))
    grid = grid[(grid @ rows.matrix.T <= rows.limits + 1e-12).all(axis=1)]
    outlooks = equivalent(1 + excess @ grid.T, chances, 4)
    for held, weights in zip(holdings, chosen, strict=True):
        phi = np.ones((len(grid), 1))
        for _ in range(5):
            phi = 1 - np.abs(phi * grid - held) @ costs[:, None]
        value = kept(weights, held, costs) * equivalent(1 + excess @ weights, chances, 4)
        assert value >= (phi[:, 0] * outlooks).max() - 1e-9


def test_what_the_reference_cannot_answer_is_refused():
    with pytest.raises(InputError, match="one asset with at most one predictor"):
        solve(bundled("two_asset", costs={"proportional": 0.002}, constraints=SIMPLEX))
    solution = solve(problem_of(SINGLE, 0.005, {"min_weight": 0, "max_weight": 0.3}), nodes=21)
    with pytest.raises(InputError, match="breaks a limit"):
        solution.evaluate(lambda time, wealth, predictors: torch.full((len(time), 1), 0.5))
    with pytest.raises(InputError, match="more than 1"):
        solution.weights(0, [[]], [[1.2]])
    with pytest.raises(InputError, match="from 0 to 2"):
        solution.no_trade_region(3, [[]])


def test_a_jump_that_the_grid_cannot_resolve_gets_no_value():
    problem = problem_of(SINGLE, 0.002, horizon=3, steps=6, risk_aversion=15, holdings=[0.05])
    solution = solve(problem, nodes=41)
    assert solution.evaluate(lambda *state: state[3].clamp(0.04, 0.07)).loss > 0
    with pytest.raises(Failure, match="too abruptly"):
        solution.evaluate(lambda *state: torch.where(state[3] > 0.12, 1.0, state[3]))
