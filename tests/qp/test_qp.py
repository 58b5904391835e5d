import daqp
import numpy as np
import pytest
import torch
from markets import random_limits

from samegrid import Polyhedron
from samegrid.qp import pivoting
from samegrid.qp.pivoting import PivotSolver, differentiable_weights
from samegrid.qp.regions import RegionCache
from samegrid.qp.splitting import Splitting

CPU = torch.device("cpu")


def program(seed, assets, condition=30.0, limits=None):
    random, names = np.random.default_rng(seed), [f"a{index}" for index in range(assets)]
    rotation = np.linalg.qr(random.normal(size=(assets, assets)))[0]
    hessian = rotation * np.geomspace(0.3, 0.3 / condition, assets) @ rotation.T
    polyhedron = Polyhedron.from_limits(names, limits or random_limits(random, names))
    return random, polyhedron, torch.tensor((hessian + hessian.T) / 2)


def assert_kkt(polyhedron, hessian, linear, solution, tolerance=1e-10):
    """For a convex program these conditions prove optimality."""
    rows, limits = torch.tensor(polyhedron.matrix), torch.tensor(polyhedron.limits)
    slack = limits - solution.weights @ rows.T
    gradient = linear - (hessian @ solution.weights[:, :, None])[:, :, 0]
    assert slack.min() > -tolerance
    assert solution.multipliers.min() >= 0
    assert (solution.multipliers * slack).abs().max() < tolerance
    assert (gradient - solution.multipliers @ rows).abs().max() < tolerance


@pytest.mark.parametrize("assets", [1, 2, 5, 12, 30])
@pytest.mark.parametrize("seed", range(4))
def test_cache_and_general_solver_agree_with_daqp(seed, assets):
    random, polyhedron, hessian = program(seed, assets)
    offset, directions = (
        torch.tensor(random.normal(0, 0.04, size)) for size in (assets, (2, assets))
    )
    features = torch.tensor(random.normal(size=(300, 2)))
    linear, solver = offset + features @ directions, PivotSolver(polyhedron, CPU)
    cache = RegionCache(solver, hessian, offset, directions)
    other = [
        daqp.solve(hessian.numpy(), -point, polyhedron.matrix, polyhedron.limits, primal_tol=1e-11)[
            0
        ]
        for point in linear[:20].numpy()
    ]
    for solution in (solver.solve(hessian, linear), cache.solve(features), cache.solve(features)):
        assert_kkt(polyhedron, hessian, linear, solution)
        np.testing.assert_allclose(solution.weights[:20], other, atol=1e-8)


@pytest.mark.parametrize("assets", [4, 10, 25])
@pytest.mark.parametrize("condition", [10.0, 1e8])
@pytest.mark.parametrize("total", [{"max_total": 1}, {"min_total": 1, "max_total": 1}])
def test_degenerate_vertices_and_ill_conditioning(assets, condition, total):
    limits = {"min_weight": 0, "max_weight": 0.25, **total}
    random, polyhedron, hessian = program(1, assets, condition, limits)
    directions = torch.tensor(random.normal(0, 0.2, (3, assets)))
    features, offset = torch.tensor(random.normal(size=(400, 3))), hessian.new_full((assets,), 0.2)
    linear, solver = offset + features @ directions, PivotSolver(polyhedron, CPU)
    general = solver.solve(hessian, linear)
    cached = RegionCache(solver, hessian, offset, directions).solve(features)
    assert ((general.weights - 0.25).abs() < 1e-12).sum(1).max() == 4
    for solution in (general, cached):
        assert_kkt(polyhedron, hessian, linear, solution)


def test_multipliers_at_a_degenerate_vertex_do_not_depend_on_the_start():
    random, polyhedron, hessian = program(
        2, 9, limits={"min_weight": 0, "max_weight": 0.25, "max_total": 1}
    )
    linear, solver = torch.tensor(random.normal(0.3, 0.3, (200, 9))), PivotSolver(polyhedron, CPU)
    cold = solver.solve(hessian, linear)
    warm = solver.solve(hessian, linear, cold.active.roll(1, 0))
    torch.testing.assert_close(warm.multipliers, cold.multipliers, rtol=0, atol=1e-11)


@pytest.mark.parametrize("rounds", [60, 1])
def test_a_hessian_for_each_point_also_through_the_exact_fallback(monkeypatch, rounds):
    monkeypatch.setattr(pivoting, "_ROUNDS", rounds)
    random, polyhedron, hessian = program(3, 6)
    scales = torch.tensor(random.uniform(0.5, 2, (100, 6)))
    hessians = scales[:, :, None] * hessian * scales[:, None, :]
    linear = torch.tensor(random.normal(0, 0.1, (100, 6)))
    assert_kkt(polyhedron, hessians, linear, PivotSolver(polyhedron, CPU).solve(hessians, linear))


def test_the_cache_stays_bounded_and_exact_when_active_sets_are_many():
    random, polyhedron, hessian = program(4, 40, limits={"min_weight": 0, "max_weight": 0.1})
    directions, offset = torch.tensor(random.normal(0, 0.02, (12, 40))), hessian.new_zeros(40)
    cache = RegionCache(PivotSolver(polyhedron, CPU), hessian, offset, directions)
    for _ in range(3):
        features = torch.tensor(random.normal(size=(500, 12)))
        solution = cache.solve(features)
        assert_kkt(polyhedron, hessian, features @ directions, solution)
    assert len(solution.active.unique(dim=0)) > cache.capacity == len(cache)


def test_a_cache_that_is_passed_over_solves_paths_that_start_together():
    random, polyhedron, hessian = program(4, 40, limits={"min_weight": 0, "max_weight": 0.1})
    directions, offset = torch.tensor(random.normal(0, 0.02, (12, 40))), hessian.new_zeros(40)
    cache = RegionCache(PivotSolver(polyhedron, CPU), hessian, offset, directions)
    for repeats in (1, 1, torch.tensor(random.integers(1, 9, 200))):
        features = torch.tensor(random.normal(size=(200, 12))).repeat_interleave(repeats, dim=0)
        assert_kkt(polyhedron, hessian, features @ directions, cache.solve(features))


@pytest.mark.parametrize("noise", [0.0, 0.02, 1.0])
def test_many_assets_with_and_without_factors(noise):
    random, names = np.random.default_rng(6), [f"a{index}" for index in range(130)]
    group = {"weights": dict.fromkeys(names[::3], 1.0), "max": 0.2}
    limits = {"min_weight": 0, "max_weight": 0.05, "max_total": 1, "linear": {"group": group}}
    polyhedron = Polyhedron.from_limits(names, limits)
    factors, rest = random.normal(0.1, 0.1, (130, 3)), random.normal(0, 0.02 * noise, (130, 130))
    specific = np.diag(random.uniform(0.02, 0.2, 130))
    hessian = torch.tensor(factors @ factors.T + rest @ rest.T + specific)
    linear, solver = (
        torch.tensor(random.normal(0.03, 0.03, (60, 130))),
        PivotSolver(polyhedron, CPU),
    )
    solution = solver.solve(hessian, linear)
    assert_kkt(polyhedron, hessian, linear, solution)
    scale = pivoting.hessian_scale(hessian)
    splitting = Splitting(solver.system, hessian / scale)
    assert (splitting.factored is None) == (noise == 1.0)
    guessed = splitting.guess(linear / scale) > 0
    assert (guessed != solver.to_slots(solution.active)).sum(1).double().mean() < 2


def test_crossing_faces_finds_the_region_among_hundreds():
    random, polyhedron, hessian = program(4, 40, limits={"min_weight": 0, "max_total": 1})
    directions, offset = torch.tensor(random.normal(0, 0.02, (2, 40))), hessian.new_zeros(40)
    solver = PivotSolver(polyhedron, CPU)
    cache, features = RegionCache(solver, hessian, offset, directions), hessian.new_zeros(400, 2)
    for _ in range(8):
        features = features + torch.tensor(random.normal(0, 0.7, (400, 2)))
        solution = cache.solve(features)
        assert_kkt(polyhedron, hessian, features @ directions, solution)
    assert 200 < len(cache) < cache.capacity


def test_a_point_that_is_not_a_number_spoils_only_itself():
    random, polyhedron, hessian = program(5, 3, limits={"min_weight": 0, "max_total": 1})
    directions, offset = torch.tensor(random.normal(0, 0.05, (2, 3))), hessian.new_zeros(3)
    features = torch.tensor(random.normal(size=(9, 2)))
    features[0] = torch.nan
    solution = RegionCache(PivotSolver(polyhedron, CPU), hessian, offset, directions).solve(
        features
    )
    assert solution.weights[0].isnan().any()
    assert_kkt(
        polyhedron,
        hessian,
        features[1:] @ directions,
        type(solution)(*(p[1:] for p in solution[:3])),
    )


def test_the_gradient_matches_finite_differences():
    random, polyhedron, hessian = program(6, 9)
    solver = PivotSolver(polyhedron, CPU)

    def weights(linear):
        return differentiable_weights(
            linear, solver, hessian, solver.solve(hessian, linear.detach())
        )

    linear = torch.tensor(random.normal(0, 0.02, (3, 9)), requires_grad=True)
    assert torch.autograd.gradcheck(weights, (linear,), eps=1e-7, atol=1e-5)
