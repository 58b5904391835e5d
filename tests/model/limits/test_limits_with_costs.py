"""Limits on risk in the trading program and in the dual with costs."""

import cvxpy
import numpy as np
import pytest
import torch
from mandates import BENCHMARK, predictable

from lightning_modules.costs.starting_point import starting_dual
from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.sampling import Law
from samegrid.engine.walk import walk
from samegrid.kinds.costs.cuts import Cuts
from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.kinds.costs.ranges import ranges_without
from samegrid.kinds.costs.risk import solve_within_risk
from samegrid.kinds.costs.step import COSTS
from samegrid.model.holdings import cost_rates, trade
from verify.kinds.costs.calibration import CostsLedger

CPU = torch.device("cpu")
LIMITS = BENCHMARK | {"min_weight": 0, "max_gross": 1, "max_active_weight": 0.35}
LIMITS |= {"max_tracking_error": 0.04, "max_volatility": 0.125}


@pytest.fixture(scope="module")
def problem():
    return predictable(LIMITS, costs={"proportional": 0.002}, steps=2, horizon=0.5)


@pytest.fixture(scope="module")
def trades(problem):
    random = np.random.default_rng(0)
    states = torch.linspace(-1.5, 1.5, 12, dtype=torch.float64)[:, None]
    outlook, ranges = (
        MarketFeatures.of(problem, 0 * states[:, 0], states),
        ranges_without(problem.constraints, None, CPU),
    )
    holdings = torch.tensor(random.dirichlet([8, 6, 4, 2], 12)[:, :3])
    penalties, costs = torch.full_like(holdings, 0.004), cost_rates(problem)
    stops = ranges.lower.expand(12, -1), ranges.upper.expand(12, -1)
    plan, multipliers = solve_within_risk(
        outlook, ranges, outlook.coefficients.premium, penalties, holdings, costs, stops
    )
    kinks = holdings / trade(plan.weights, holdings, costs).kept[:, None]
    return outlook, ranges, kinks, penalties, plan, multipliers


def test_the_trade_and_its_multipliers_are_the_conic_solvers(problem, trades):
    outlook, _, kinks, _, plan, multipliers = trades
    assert plan.solved.all() and (multipliers > 0).all(1).any()
    weights, premium, kink = cvxpy.Variable(3), cvxpy.Parameter(3), cvxpy.Parameter(3)
    exposure, active = problem.market.loadings.T, weights - LIMITS["benchmark"]
    on_risk = [cvxpy.norm(exposure @ active) <= 0.04, cvxpy.norm(exposure @ weights) <= 0.125]
    gain = premium @ weights - 1.5 * cvxpy.sum_squares(exposure @ weights)
    program = cvxpy.Problem(
        cvxpy.Maximize(gain - 0.004 * cvxpy.norm1(weights - kink)),
        [weights >= 0, cvxpy.sum(weights) <= 1, cvxpy.abs(active) <= 0.35, *on_risk],
    )
    for path in range(12):
        premium.value, kink.value = outlook.coefficients.premium[path].numpy(), kinks[path].numpy()
        program.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        np.testing.assert_allclose(plan.weights[path], weights.value, atol=1e-4)
        others = [limit.dual_value for limit in on_risk]
        np.testing.assert_allclose(multipliers[path], others, atol=1e-3)


def test_the_cuts_keep_the_quick_program_at_the_exact_trade(trades):
    outlook, ranges, kinks, penalties, plan, multipliers = trades
    outlook, weights = outlook.in_single_precision(), plan.weights.float()
    cuts, ranges = Cuts.of(outlook, weights, multipliers.float()), ranges.to(torch.float32)
    start = ranges.levels(kinks.float()), 0 * plan.prices
    levels, _, charge = cuts.split(
        ranges, outlook.hessian, outlook.coefficients.premium, 300, kinks, penalties, start
    )
    torch.testing.assert_close(levels[:, :3], weights, rtol=0, atol=1e-4)
    assert charge.abs().max() < 1e-6


@torch.no_grad()
def test_the_budget_has_mean_one_with_costs_and_limits_on_risk(problem):
    shocks = Shocks(0, Bank.TEST, 0, 0, 2048)
    ledger = CostsLedger.of(walk(COSTS, starting_dual(problem, 8, 1, 0), [shocks], Law.COMPANION))
    assert ledger.companion.excess.max() < 1e-11
    assert (ledger.largest_multipliers[-2:] > 0).all()
    # The companion's own linear moves are a density ratio, and so a control of mean one.
    control = (ledger.log_weight + problem.utility.weight_power * ledger.linear_moves).exp()
    miss = ledger.budget(ledger.companion) - control
    assert miss.mean().abs() < 4.5 * miss.std() / 2048**0.5 < 1e-3
