"""constraints.changes on a lump sum, against a static solver and the dynamic program."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import verify
from lightning_modules import train
from samegrid import InputError, Problem
from samegrid.reference import solve

SETTINGS = verify.Settings(paths=4096, calibration_paths=256, states=3, baseline_paths=512)
PREMIUM, COVARIANCE = np.array([0.08, 0.02]), np.array([[0.04, 0.002], [0.002, 0.01]])
# No limit at first, so the optimum borrows; then a cap; then a limit on risk in its place.
CHANGES = {
    1: {"max_weight": {"stocks": 0.3}},
    3: {"max_weight": None, "max_volatility": 0.08},
}
SLACKS = [
    lambda weights: 1.0,
    lambda weights: 0.3 - weights[0],
    lambda weights: 0.3 - weights[0],
    lambda weights: 0.08 - np.sqrt(weights @ COVARIANCE @ weights),
]


def growth(weights):
    return 0.01 + weights @ PREMIUM - weights @ COVARIANCE @ weights


def best_weights(slack):
    limit = {"type": "ineq", "fun": slack}
    return minimize(lambda w: -growth(w), [0.1, 0.1], constraints=limit, tol=1e-14).x


def constant_market(**keys):
    return Problem.from_moments(
        PREMIUM, COVARIANCE, assets=["stocks", "bonds"], rate=0.01, horizon=4, steps=4,
        risk_aversion=2, **({"constraints": {"changes": CHANGES}} | keys),
    )  # fmt: skip


@pytest.fixture(scope="module")
def run():
    return train(constant_market())


def test_each_date_is_certified_within_its_own_limits(run):
    best = np.array([best_weights(slack) for slack in SLACKS])
    assert best[0].sum() > 1.5
    optimum = np.exp(sum(map(growth, best)))
    assert solve(run.problem).certainty_equivalent == pytest.approx(optimum, rel=1e-7)

    mix = np.array([0.25, 0.3])
    certificate = verify.certify(run, list(mix), settings=SETTINGS)
    loss = 1e4 * np.mean([growth(weights) - growth(mix) for weights in best])
    bracket, value = certificate.loss_bp_per_year, certificate.optimal_certainty_equivalent
    assert 0.9 * loss < bracket.lower <= loss <= bracket.upper < 1.1 * loss
    assert value.lower - 1e-7 <= optimum <= value.upper + 1e-7

    binding = {0: set(), 1: {"stocks.max"}, 2: {"stocks.max"}, 3: {"volatility.max"}}
    assert {min(state.step, 1) + (state.step == 3) for state in certificate.states} == {0, 1, 2}
    for state in certificate.states:
        verdicts = {name: face.verdict for name, face in state.faces.items()}
        assert verdicts == {
            name: "binding" if name in binding[state.step] else "slack" for name in verdicts
        }
        for (low, high), weight in zip(
            state.optimal_weights.values(), best[state.step], strict=True
        ):
            assert low - 1e-5 <= weight <= high + 1e-5 < low + 0.01

    ledger = certificate.residual.ledger
    assert [entry > 0 for entry in ledger["stocks.max"]] == [False, True, True, False]
    assert [entry > 0 for entry in ledger["volatility.max"]] == [False, False, False, True]
    periods = certificate.radius.periods
    assert [(own.first_step, own.last_step) for own in periods] == [(0, 0), (1, 2), (3, 3)]
    for own in periods:
        assert (np.abs(best[own.first_step] - mix) <= list(own.assets.values())).all()
    assert certificate.report().html


def test_a_policy_that_breaks_only_a_later_limit_is_refused(run):
    with pytest.raises(InputError, match=r"stocks\.max"):
        verify.certify(run, [0.35, 0.0], settings=SETTINGS)


def test_the_hedge_looks_ahead_to_a_later_limit():
    predictor = {
        "name": "yield", "mean_reversion": 0.2, "volatility": 0.3, "slope": [0.1],
        "correlation": [-0.8],
    }  # fmt: skip
    market = {"rate": 0.01, "assets": ["stocks"], "premium": [0.05], "volatility": [0.18]}
    limits = {"min_weight": 0, "max_weight": 1, "changes": {62: {"max_weight": 0.2}}}
    problem = Problem.from_document(
        {"horizon": 4, "steps": 4, "risk_aversion": 4, "age": 60, "constraints": limits}
        | {"market": market | {"predictors": [predictor]}}
    )
    run = train(problem, None, {"dual": {"steps": 60, "paths": 128}, "policy": {"steps": 4}})
    solution, certificate = solve(problem, nodes=201), verify.certify(run, settings=SETTINGS)
    true_loss = solution.evaluate(run.policy).loss_bp_per_year
    assert true_loss <= certificate.loss_bp_per_year.upper < 1
    value = certificate.optimal_certainty_equivalent
    assert value.lower <= solution.certainty_equivalent <= value.upper
    for state in certificate.states:
        low, high = state.optimal_weights["stocks"]
        assert low - 1e-6 <= solution.weights(state.step, [state.predictors])[0, 0] <= high + 1e-6

    time = torch.tensor([3.0, 0.0, 2.0, 1.0], dtype=torch.float64)
    weights = run.policy(time, time + 1, torch.full((4, 1), 2.0, dtype=torch.float64))
    assert weights[:, 0].tolist() == pytest.approx([0.2, 1, 0.2, 1])


def best_equivalent_with_costs(caps, cost, premium=0.06, volatility=0.2):
    """One asset, yearly dates and γ = 2, by brute force on a grid of weights. It starts in cash."""
    grid, (shocks, chances) = np.linspace(0, 1, 1001), np.polynomial.hermite_e.hermegauss(21)
    returns = np.exp(premium - volatility**2 / 2 + volatility * shocks)
    growth = 1 + grid[:, None] * (returns - 1)
    held, wanted = grid[:, None], grid[None]
    side = cost * np.sign(wanted - held)
    kept, value = (1 + side * held) / (1 + side * wanted), np.ones_like(grid)
    for cap in reversed(caps):
        ahead = np.interp(grid[:, None] * returns / growth, grid, value) / growth @ chances
        value = np.where(wanted <= cap + 1e-9, ahead / chances.sum() / kept, np.inf).min(axis=1)
    return 1 / value[0]


def test_with_costs_a_later_cap_is_foreseen_and_certified():
    changes = {1: {"max_volatility": 0.1}, 2: {"max_volatility": None, "max_weight": 0.1}}
    problem = Problem.from_moments(
        [0.06], [[0.04]], rate=0, horizon=3, steps=3, risk_aversion=2, costs={"proportional": 0.02},
        constraints={"min_weight": 0, "max_total": 1, "changes": changes},
    )  # fmt: skip
    recipe = {"dual": {"steps": 750, "paths": 96, "width": 16}, "selection_paths": 128}
    run = train(problem, None, recipe)
    certificate = verify.certify(run, settings=SETTINGS)
    value = certificate.optimal_certainty_equivalent
    assert value.lower <= best_equivalent_with_costs([1, 0.5, 0.1], 0.02) <= value.upper
    assert certificate.loss_bp_per_year.upper < 2
    time = torch.tensor([2.0, 0.0, 1.0], dtype=torch.float64)
    weights = run.policy(time, time + 1, problem.start(3), 0.55 + 0 * time[:, None])
    assert weights[:, 0].tolist() == pytest.approx([0.1, 0.55, 0.5], abs=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({2: {"max_total": 0.5, "min_weight": 0.3}}, r"from 2 on .*total\.max"),
        ({2: {"min_total": 1, "max_volatility": 0.01}}, r"from 2 on .*volatility"),
        ({4: {"max_total": 1}}, "never applies"),
    ],
)
def test_a_later_set_that_cannot_be_met_is_refused_by_name_and_date(changes, message):
    with pytest.raises(InputError, match=message):
        constant_market(constraints={"changes": changes})


def test_the_papers_recipe_refuses_limits_that_change():
    problem = constant_market(constraints={"min_weight": 0, "changes": {1: {"max_total": 1}}})
    with pytest.raises(InputError, match=r"constraints\.changes"):
        train(problem, None, {"dual": {"network": "distortion"}, "policy": {"network": "feasible"}})
