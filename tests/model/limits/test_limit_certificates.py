"""Certificates under the limits on norms, beside the dynamic program and a conic solver."""

from functools import cache

import numpy as np
import pytest
import torch
from checks import assert_true, fixed_mix
from conic import conic_optimum
from mandates import CASES, MANDATES, MovingCovariance, predictable
from markets import random_dual, scrambled
from quadrature import assert_budget_identity

import verify
from lightning_modules import train
from samegrid import InputError, Polyhedron, Problem, load_policy, load_problem
from samegrid.kinds.frictionless.hedge import HedgePolicy
from samegrid.model.rows import slack_at
from samegrid.qp.projection import nearest
from samegrid.reference import solve
from samegrid.runs.recipe import DualRecipe, PolicyRecipe, Recipe
from verify.kinds.frictionless.geometry import Geometry

QUICK = Recipe(DualRecipe(steps=16, paths=128), PolicyRecipe(steps=0), selection_paths=128)
SETTINGS = verify.Settings(paths=2048, states=3)
STATES = np.linspace(-1.2, 1.2, 9)[:, None]
MOVING = {"benchmark": [0.5, 0.3], "max_tracking_error": 0.04, "max_gross": 1.0}


@cache
def solved(name):
    return solve(predictable(MANDATES[name]), nodes=161)


def moving(limits):
    constraints = Polyhedron.from_limits(MovingCovariance.assets, limits)
    return Problem(MovingCovariance(), constraints, horizon=0.5, steps=3, risk_aversion=3.0)


@pytest.mark.parametrize(
    ("case", "row", "weights"),
    [
        ("gross_exposure", "gross.max", [0.9098, 0.3902, 0, -0.3]),
        ("tracking_error", "tracking_error.max", [0.4377, 0.3483, 0.1773, 0.0367]),
    ],
)
def test_a_constant_market_has_its_known_weights_and_multiplier(case, row, weights, tmp_path):
    problem = load_problem(CASES / f"{case}.yaml")
    train(problem, tmp_path)
    certificate = verify.certify(tmp_path, settings=verify.Settings(paths=1024, states=1))
    today, solution = certificate.states[0], solve(problem)
    intervals = np.array(list(today.optimal_weights.values()))
    np.testing.assert_allclose(intervals.T, [weights] * 2, atol=6e-5)
    multiplier = solution.multipliers(0, [[]])[0, -1]
    for bound in today.faces[row].multiplier_lower, certificate.exclusions[row].multiplier_lower:
        assert 0.98 * multiplier < bound <= multiplier
    assert_true(certificate, solution, load_policy(tmp_path))


@pytest.mark.parametrize("name", MANDATES)
def test_the_dynamic_programs_last_step_is_the_conic_optimum(name):
    solution, market = solved(name), predictable({}).market
    other = [
        conic_optimum(MANDATES[name], market.loadings @ market.loadings.T, linear, 3.0)
        for linear in market.premium + STATES @ market.slopes
    ]
    np.testing.assert_allclose(solution.weights(3, STATES), other, atol=1e-5)
    multipliers = solution.multipliers(0, STATES)
    for row in range(len(solution.problem.constraints.linear), multipliers.shape[1]):
        assert multipliers[:, row].max() > 1e-3
        secant = solution.secant(0, STATES, row, 1e-7)
        np.testing.assert_allclose(secant, multipliers[:, row], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("name", MANDATES)
def test_a_trained_policy_is_certified_truly_and_tightly(name, tmp_path):
    solution = solved(name)
    train(solution.problem, tmp_path, QUICK)
    certificate = verify.certify(tmp_path, settings=SETTINGS)
    counts = assert_true(certificate, solution, load_policy(tmp_path))
    assert certificate.loss_bp_per_year.upper < 0.3
    assert counts["found_binding"] >= 0.6 * counts["truly_binding"] > 0
    if name == "together":
        mix = fixed_mix(0.35, 0.25, 0.15)
        own = verify.certify(tmp_path, mix, settings=SETTINGS)
        assert_true(own, solution, mix)
        for norm in solution.problem.constraints.norms:
            assert sum(own.residual.ledger[norm.name]) > 0
        with pytest.raises(InputError, match=r"breaks volatility\.max by 0\.013"):
            verify.certify(tmp_path, fixed_mix(0.45, 0.3, 0.2), settings=SETTINGS)


def test_log_utility_under_the_limits(tmp_path):
    problem = predictable(MANDATES["tracking"], risk_aversion=1)
    train(problem, tmp_path, QUICK)
    certificate = verify.certify(tmp_path, settings=SETTINGS)
    assert_true(certificate, solve(problem, nodes=161), load_policy(tmp_path))


def test_a_covariance_that_moves_is_read_at_each_state(tmp_path):
    problem = moving(MOVING)
    train(problem, tmp_path, QUICK)
    certificate = verify.certify(tmp_path, settings=SETTINGS, market=problem.market)
    assert certificate.loss_bp_per_year.upper < 0.3
    assert certificate.states[0].faces["tracking_error.max"].verdict == "binding"
    last = [state for state in certificate.states if state.step == 2]
    assert last
    for state in last:
        at = torch.tensor([state.predictors], dtype=torch.float64)
        now = problem.market.coefficients(at[0], at)
        optimum = conic_optimum(MOVING, now.covariance[0].numpy(), now.premium[0].numpy(), 3.0)
        low, high = np.array(list(state.optimal_weights.values())).T
        assert (low - 1e-6 <= optimum).all() and (optimum <= high + 1e-6).all()


@pytest.mark.parametrize("problem", [predictable(MANDATES["together"]), moving(MOVING)])
def test_the_budget_identity_and_the_policys_gradient(problem):
    assets = len(problem.market.assets)
    assert_budget_identity(random_dual(problem, 0), fixed_mix(*[0.35, 0.25, 0.15][:assets]))
    policy, states = scrambled(HedgePolicy(problem, 4, 1), 0), torch.tensor(STATES)

    def weights(bias):
        own = {"biases.1": bias}
        return torch.func.functional_call(policy, own, (0 * states[:, 0], None, states))

    bias = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(weights(bias)[:, 0].sum(), bias)[0].abs() > 1e-3
    assert torch.autograd.gradcheck(weights, (bias,), eps=1e-6, atol=1e-5)


@pytest.mark.parametrize("name", MANDATES)
def test_projection_and_the_reach_of_an_ellipsoid(name):
    problem, random = predictable(MANDATES[name]), np.random.default_rng(0)
    at = torch.zeros(200, dtype=torch.float64), problem.start(200)
    wild = torch.tensor(random.normal(0.2, 0.4, (200, 3)))
    projected, inside = nearest(problem, *at, wild), (slack_at(problem, *at, wild) > 0).all(1)
    assert slack_at(problem, *at, projected).min() > -1e-11
    assert inside.any()
    torch.testing.assert_close(projected[inside], wild[inside], rtol=0, atol=1e-11)

    units = torch.nn.functional.normalize(torch.tensor(random.normal(size=(200, 3))), dim=1)
    for centre in projected[:20]:
        geometry = Geometry.of(problem.constraints, centre, torch.tensor(problem.market.loadings))
        root = random.normal(0, 0.1, (3, 3))
        rise = (
            geometry.slack - slack_at(problem, *at, centre + units @ torch.tensor(root).T).numpy()
        )
        assert (rise <= geometry.reach(root) + 1e-12).all()
