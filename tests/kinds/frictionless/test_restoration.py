import daqp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from samegrid.errors import InputError
from samegrid.model.constraints import Polyhedron
from samegrid.restoration import (
    constant_market_dual,
    restore,
    restore_price_of_risk,
    simplex_multipliers,
)

ASSETS = ["a", "b", "c", "d"]
LIMITS = {
    "orthant": {"min_weight": 0},
    "simplex": {"min_weight": 0, "max_total": 1},
    "degenerate": {"min_weight": 0, "max_weight": 0.5, "max_total": 1},
    "single point": {"max_weight": 0.25, "min_total": 1},
    "fully invested": {"min_weight": 0, "min_total": 1, "max_total": 1},
    "plane": {"min_total": 1, "max_total": 1},
    "redundant": {
        "min_weight": {"a": 0.1, "b": -0.2},
        "linear": {
            "pair": {"weights": {"a": 1, "b": 1}, "min": -0.1, "max": 0.4},
            "pair_in_percent": {"weights": {"a": 100, "b": 100}, "max": 40},
            "loose": {"weights": {"a": 1, "b": 1}, "max": 3},
        },
    },
}
GENERATOR = np.random.default_rng(0)
LOADINGS = 0.1 * GENERATOR.standard_normal((4, 6))
COVARIANCE = LOADINGS @ LOADINGS.T
RAW = 0.05 * GENERATOR.standard_normal((20, 4))


def polyhedron(name):
    return Polyhedron.from_limits(ASSETS, LIMITS[name])


def minimise(hessian, linear, matrix, limits):
    point, value, status, _ = daqp.solve(hessian, linear, matrix.copy(), limits, primal_tol=1e-11)
    assert status == 1
    return point, value


@pytest.mark.parametrize("name", LIMITS)
def test_restoration_is_the_projection_at_the_support_functions_cost(name):
    constraints = polyhedron(name)
    matrix, limits = constraints.matrix, constraints.limits
    restored = restore(RAW, COVARIANCE, constraints)
    assert (restored.multipliers >= 0).all()
    assert np.array_equal(restored.distortion, -restored.multipliers @ matrix)
    for raw, distortion, cost in zip(RAW, restored.distortion, restored.cost, strict=True):
        # Moreau's decomposition: what the projection removes lies in the polar cone.
        polar, _ = minimise(COVARIANCE, raw, matrix, 0 * limits)
        assert_allclose(distortion, raw + COVARIANCE @ polar, atol=1e-11)
        support = -linprog(distortion, matrix, limits, bounds=(None, None)).fun
        assert cost == pytest.approx(support, abs=1e-11)


@pytest.mark.parametrize("name", LIMITS)
def test_no_other_cheapest_multipliers_are_shorter(name):
    constraints = polyhedron(name)
    system = np.vstack([constraints.matrix.T, constraints.limits])
    for multipliers in restore(RAW, COVARIANCE, constraints).multipliers:
        # μ is the shortest point of a convex set when no point x of the set has μ·x < μ·μ.
        least = linprog(multipliers, A_eq=system, b_eq=system @ multipliers).fun
        assert least == pytest.approx(multipliers @ multipliers, abs=1e-11)


def test_identical_rows_share_a_multiplier_equally():
    twice = {"max_total": 1, "linear": {"again": {"weights": [1, 1, 1, 1], "max": 1}}}
    restored = restore(np.full(4, -0.02), COVARIANCE, Polyhedron.from_limits(ASSETS, twice))
    assert_allclose(restored.multipliers, [0.01, 0.01])


@pytest.mark.parametrize("name", ["orthant", "simplex"])
def test_closed_forms_equal_the_general_route(name):
    general = restore(RAW, COVARIANCE, polyhedron(name), closed_forms=False)
    closed = restore(RAW, COVARIANCE, polyhedron(name))
    assert_allclose(closed.multipliers, general.multipliers, atol=1e-13)


def test_simplex_form_is_differentiable_in_torch():
    distortion = torch.tensor(RAW, requires_grad=True)
    short_sales, borrowing = simplex_multipliers(distortion)
    expected = restore(RAW, COVARIANCE, polyhedron("simplex"), closed_forms=False).multipliers
    assert_allclose(torch.column_stack([short_sales, borrowing]).detach(), expected, atol=1e-13)
    assert torch.autograd.gradcheck(simplex_multipliers, distortion)


def test_a_raw_price_of_risk_moves_to_the_nearest_feasible_one():
    constraints, premium = polyhedron("orthant"), RAW[0]
    raw = np.random.default_rng(1).standard_normal(6)
    restored = restore_price_of_risk(raw, premium, LOADINGS, constraints)
    nearest, _ = minimise(np.eye(6), -raw, -LOADINGS, -premium)
    traded_part = LOADINGS.T @ np.linalg.solve(COVARIANCE, LOADINGS @ nearest)
    assert restored.multipliers.min() == 0 < restored.multipliers.max()
    assert_allclose(restored.price_of_risk(premium, LOADINGS), traded_part, atol=1e-11)


@pytest.mark.parametrize("name", LIMITS)
def test_constant_market_dual_closes_the_duality_gap(name):
    constraints = polyhedron(name)
    for premium in RAW:
        dual = constant_market_dual(premium, COVARIANCE, 3.0, constraints)
        _, value = minimise(3 * COVARIANCE, -premium, constraints.matrix, constraints.limits)
        price = dual.price_of_risk(premium, LOADINGS)
        assert (dual.multipliers >= 0).all()
        assert dual.cost + price @ price / 6 == pytest.approx(-value, abs=1e-12)


def test_without_rows_the_only_feasible_distortion_is_zero():
    free = Polyhedron.from_limits(ASSETS, {})
    assert not restore(RAW, COVARIANCE, free).distortion.any()
    assert constant_market_dual(RAW[0], COVARIANCE, 3.0, free).multipliers.shape == (0,)


@pytest.mark.parametrize(
    ("distortion", "covariance", "message"),
    [
        (RAW[:, :3], COVARIANCE, "distortion must be shaped"),
        (RAW * np.nan, COVARIANCE, "finite"),
        (RAW, -COVARIANCE, "positive definite"),
        (RAW, np.eye(3), "covariance must be shaped"),
    ],
)
def test_bad_input_is_named(distortion, covariance, message):
    with pytest.raises(InputError, match=message):
        restore(distortion, covariance, polyhedron("simplex"))
