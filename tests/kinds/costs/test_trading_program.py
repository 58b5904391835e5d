"""The last layer, against DAQP on the program with purchases and sales as variables."""

from ctypes import c_int

import daqp
import numpy as np
import pytest
import torch
from cost_markets import long_only_limits, random_cost_dual, random_cost_problem
from markets import bundled

from samegrid import Polyhedron
from samegrid.kinds.costs import program
from samegrid.kinds.costs.program import solve_program
from samegrid.kinds.costs.ranges import ranges_without
from samegrid.model.holdings import CostRates, trade
from samegrid.model.rows import slack_at

CPU = torch.device("cpu")


def lifted(rows, limits, hessian, linear, penalties, anchor):
    both = np.hstack([np.eye(len(anchor)), -np.eye(len(anchor))])
    gradient = both.T @ (hessian @ anchor - linear) + np.tile(penalties, 2)
    upper = np.append(np.full(len(gradient), 10.0), limits + 1e-12 - rows @ anchor)
    lower = np.append(np.zeros(len(gradient)), np.full(len(limits), -1e30))
    moves, _, status, _ = daqp.solve(
        both.T @ hessian @ both, gradient, rows @ both, upper, lower,
        np.zeros(len(upper), dtype=c_int), eps_prox=1e-3, eta_prox=1e-12, primal_tol=1e-11,
    )  # fmt: skip
    assert status > 0
    return anchor + both @ moves


def random_program(seed, assets, points, own_hessians):
    random = np.random.default_rng(seed)
    names = [f"a{index}" for index in range(assets)]
    constraints = Polyhedron.from_limits(names, long_only_limits(random, names))
    roots = random.normal(size=(points if own_hessians else 1, assets, assets + 2))
    hessian = 0.1 * roots @ roots.transpose(0, 2, 1) / assets
    costs = random.uniform(0, 0.02, assets) * (random.random(assets) < 0.8)
    linear = random.normal(0.03, 0.04, (points, assets))
    holdings = random.dirichlet(np.ones(assets + 1), points)[:, 1:]
    parts = hessian if own_hessians else hessian[0], linear, np.tile(2 * costs, (points, 1))
    rates = CostRates(torch.tensor(costs), torch.tensor(costs * (25 if seed % 3 == 2 else 1)))
    return constraints, [*(torch.tensor(part) for part in (*parts, holdings)), rates]


@pytest.mark.parametrize("seed", range(12))
def test_the_layer_matches_an_independent_solver(seed):
    assets = [1, 2, 3, 6, 14, 25][seed % 6]
    constraints, (hessian, linear, penalties, holdings, costs) = random_program(
        seed, assets, 128, own_hessians=seed % 4 == 3
    )
    ranges = ranges_without(constraints, None, CPU)
    for drift in (0.0, 1e-9, 0.03):  # from anywhere, and then from beside the last solution
        holdings = holdings * (1 + drift * torch.tensor(np.cos(np.arange(assets) + seed)))
        plan = solve_program(ranges, hessian, linear, penalties, holdings, costs)
        assert plan.solved.all()
        assert (plan.weights.numpy() @ constraints.linear.T - constraints.limits).max() < 1e-11
        made = trade(plan.weights, holdings, costs)
        for point in range(6):
            anchor = (holdings[point] / made.kept[point]).numpy()
            own = (hessian[point] if hessian.ndim == 3 else hessian).numpy()
            terms = own, linear[point].numpy(), penalties[point].numpy(), anchor
            expected = lifted(constraints.linear, constraints.limits, *terms)
            assert plan.weights[point].numpy() == pytest.approx(expected, abs=1e-7)
            if drift != 1e-9:
                left_alone = np.abs(expected - anchor) < 1e-10
                assert np.abs(made.amounts[point].numpy()[left_alone]).max(initial=0) < 1e-12
        holdings = plan.weights


def test_an_asset_inside_its_band_is_held_in_money_while_another_is_bought():
    constraints = Polyhedron.from_limits(["a", "b"], {"min_weight": 0, "max_total": 1})
    hessian, costs = 0.1 * torch.eye(2).double(), torch.tensor([0.01, 0.01]).double()
    linear, holdings = torch.tensor([[0.031, 0.06]]).double(), torch.tensor([[0.3, 0.0]]).double()
    rates = CostRates(costs, 30 * costs)
    plan = solve_program(
        ranges_without(constraints, None, CPU), hessian, linear, costs, holdings, rates
    )
    made = trade(plan.weights, holdings, rates)
    assert plan.weights[0, 1] == pytest.approx(0.5)
    assert made.amounts[0, 0] == 0
    assert plan.weights[0, 0] == pytest.approx(0.3 * 1.005)


def test_a_purchase_stops_at_its_ceiling_and_drift_above_it_stays():
    constraints = Polyhedron.from_limits(["a"], {"min_weight": 0, "max_weight": 0.25})
    holdings, costs = torch.tensor(np.array([[0.1], [0.245], [0.3]])), torch.tensor([0.01]).double()
    stops = torch.zeros_like(holdings), torch.full_like(holdings, 0.24)
    hessian, linear = torch.full((1, 1), 0.1).double(), torch.ones_like(holdings)
    ranges = ranges_without(constraints, None, CPU)
    plan = solve_program(ranges, hessian, linear, costs, holdings, CostRates(costs, costs), stops)
    assert plan.weights[:, 0].tolist() == pytest.approx([0.24, 0.245, 0.25], abs=1e-14)


@pytest.mark.parametrize(
    ("seed", "changes"),
    [
        (0, {}),
        (1, {"costs": {"buy": 0.01, "sell": [0.5, 0, 0.02, 0.3, 0.001]}}),
        (2, {"constraints": {"min_weight": 0, "max_total": 1, "max_volatility": 0.05}}),
    ],
)
def test_any_policy_network_shown_its_own_result_trades_no_further(seed, changes):
    if "constraints" in changes:
        problem = bundled("us_industries_costs", steps=4, **changes)
    else:
        problem = random_cost_problem(seed, 5, 1, **changes)
    policy, random = random_cost_dual(problem, seed).companion, np.random.default_rng(seed)
    time = torch.tensor(random.integers(4, size=200) * problem.step_length)
    predictors = problem.start(200) + 0.3 * torch.tensor(random.normal(size=(200, 1)))
    holdings = torch.tensor(random.dirichlet(np.ones(len(problem.market.assets) + 1), 200)[:, 1:])
    weights = policy(time, 1 + time, predictors, holdings)
    again = policy(time, 1 + time, predictors, weights)
    assert (weights - holdings).abs().sum(1).median() > 0.05
    # A trade may stop a millionth short of a limit on risk.
    assert (again - weights).abs().sum(1).max() < (1e-4 if "constraints" in changes else 1e-10)


@pytest.mark.parametrize("rounds", [1, 80])
def test_any_policy_network_meets_the_limits_even_if_the_solver_gives_up(rounds, monkeypatch):
    problem = random_cost_problem(6, 7, 1)
    policy = random_cost_dual(problem, 0, size=1.5).companion
    monkeypatch.setattr(program, "_ROUNDS", rounds)
    random = np.random.default_rng(0)
    predictors = torch.tensor(
        random.normal(size=(300, 1)) * 10.0 ** random.integers(-1, 3, (300, 1))
    )
    holdings = torch.tensor(random.dirichlet(np.ones(8), 300)[:, 1:])
    time = torch.zeros(300, dtype=torch.float64)
    weights = policy(time, 1 + time, predictors, holdings)
    assert slack_at(problem, time, predictors, weights).min() > -1e-11
