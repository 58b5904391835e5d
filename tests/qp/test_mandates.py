import numpy as np
import pytest
import torch
from conic import conic_optimum, random_mandate

from samegrid import InputError, Polyhedron
from samegrid.model.market import apply
from samegrid.model.risk_conflicts import check_risk
from samegrid.model.rows import rows_of
from samegrid.qp.mandates import MandateCache, MandateSolver

CPU, GAMMA = torch.device("cpu"), 3.0


def feasible_set(limits, covariance):
    constraints = Polyhedron.from_limits([f"a{i}" for i in range(len(covariance))], limits)
    check_risk(constraints, covariance)
    return constraints


def assert_optimal(constraints, covariance, linear, solution, tolerance=1e-10):
    """Feasible weights, and prices that the verifier's own half-spaces show to be exact."""
    rows, loadings = rows_of(constraints, CPU), torch.linalg.cholesky(covariance)
    prices = rows.prices(solution.multipliers, solution, loadings)
    gradient = linear - GAMMA * apply(covariance, solution.weights)
    assert (rows.slack(solution.weights, loadings) > -tolerance).all()
    assert (solution.multipliers >= 0).all()
    assert prices.defect(solution.weights).abs().max() < tolerance
    assert (gradient - prices.distortion).abs().max() < tolerance


def check_mandate(seed, assets):
    random = np.random.default_rng([seed, assets])
    covariance, limits = random_mandate(random, assets)
    offset, directions = random.normal(0.04, 0.04, assets), random.normal(0, 0.03, (2, assets))
    if conic_optimum(limits, covariance, offset, GAMMA) is None:
        with pytest.raises(InputError, match="no portfolio meets"):
            feasible_set(limits, covariance)
        return
    constraints, features = feasible_set(limits, covariance), random.normal(size=(100, 2))
    if not constraints.names:
        return
    linear = offset + features @ directions
    other = [conic_optimum(limits, covariance, point, GAMMA) for point in linear[:3]]
    covariance, offset, directions, features, linear = map(
        torch.tensor, (covariance, offset, directions, features, linear)
    )
    solver = MandateSolver(constraints, GAMMA, CPU)
    cache = MandateCache(solver, GAMMA * covariance, offset, directions)
    for solution in solver.solve(GAMMA * covariance, linear), cache.solve_along(features, ())[0]:
        assert_optimal(constraints, covariance, linear, solution)
        np.testing.assert_allclose(solution.weights[:3], other, atol=2e-5)


@pytest.mark.parametrize("assets", [1, 3, 9])
@pytest.mark.parametrize("seed", range(10))
def test_random_mandates_agree_with_a_conic_solver(seed, assets):
    check_mandate(seed, assets)


def every_limit():
    random = np.random.default_rng(3)
    covariance, _ = random_mandate(random, 6)
    limits = {"min_weight": -0.15, "max_total": 1, "benchmark": [1 / 6] * 6, "max_gross": 1.2}
    limits |= {"max_active_weight": 0.4, "max_tracking_error": 0.07, "max_volatility": 0.11}
    linear = torch.tensor(random.normal(0.05, 0.04, (60, 6)))
    return random, limits, feasible_set(limits, covariance), torch.tensor(covariance), linear


def test_a_covariance_for_each_point():
    random, _, constraints, covariance, linear = every_limit()
    scales = torch.tensor(random.uniform(0.8, 1.1, (60, 6)))
    covariances = scales[:, :, None] * covariance * scales[:, None, :]
    solution = MandateSolver(constraints, GAMMA, CPU).solve(GAMMA * covariances, linear)
    assert (solution.multipliers[:, -3:] > 0).all(1).any()
    assert_optimal(constraints, covariances, linear, solution)


@pytest.mark.parametrize("key", ["max_gross", "max_tracking_error", "max_volatility", "min_weight"])
def test_a_relaxation_is_the_same_as_a_looser_limit(key):
    _, limits, constraints, covariance, linear = every_limit()
    looser = limits | {key: 1.2 * limits[key]}
    relaxation = feasible_set(looser, covariance.numpy()).limits - constraints.limits
    weights = (
        MandateSolver(constraints, GAMMA, CPU)
        .solve(GAMMA * covariance, linear[:8], None, torch.tensor(relaxation).expand(8, -1))
        .weights
    )
    other = [
        conic_optimum(looser, covariance.numpy(), point, GAMMA) for point in linear[:8].numpy()
    ]
    np.testing.assert_allclose(weights, other, atol=2e-5)


def test_derivatives_match_finite_differences():
    random, _, constraints, covariance, linear = every_limit()
    solver, hessian = MandateSolver(constraints, GAMMA, CPU), GAMMA * covariance
    change, step = torch.tensor(random.normal(0, 0.03, (60, 6))), 1e-6
    ahead, behind = (solver.solve(hessian, linear + s * change).weights for s in (step, -step))
    cache = MandateCache(solver, hessian, 0 * linear[0], torch.eye(6, dtype=torch.float64))
    for _, moves in (
        solver.solve_along(hessian, linear, [change]),
        cache.solve_along(linear, [change]),
    ):
        torch.testing.assert_close(moves[0], (ahead - behind) / (2 * step), rtol=0, atol=1e-5)


def test_a_point_that_is_not_a_number_spoils_only_itself_under_norms():
    _, _, constraints, covariance, linear = every_limit()
    solver = MandateSolver(constraints, GAMMA, CPU)
    clean = solver.solve(GAMMA * covariance, linear).weights
    linear[0] = torch.nan
    weights = solver.solve(GAMMA * covariance, linear).weights
    assert weights[0].isnan().any()
    torch.testing.assert_close(weights[1:], clean[1:], rtol=0, atol=1e-11)


def test_any_contact_gives_half_spaces_that_contain_the_set():
    random, _, constraints, covariance, linear = every_limit()
    solution = MandateSolver(constraints, GAMMA, CPU).solve(GAMMA * covariance, linear)
    wild = solution._replace(
        weights=torch.tensor(random.normal(0, 5, (60, 6))), signs=9 * solution.weights
    )
    rows, loadings = rows_of(constraints, CPU), torch.linalg.cholesky(covariance)
    for contact in wild, wild._replace(weights=3 * solution.weights - 2 / 6):
        prices = rows.prices(solution.multipliers + 1, contact, loadings)
        slack = prices.slack(solution.weights)
        assert (slack >= rows.slack(solution.weights, loadings) - 1e-14).all()
        torch.testing.assert_close(
            prices.defect(solution.weights), (slack * rows.scales * prices.multipliers).sum(1)
        )
