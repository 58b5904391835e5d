"""The dual with costs is feasible for any weights of its networks; wrong variants are not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from cost_markets import leaning_on_holdings, random_cost_dual, random_cost_problem
from markets import moving_volatility
from scipy import integrate, optimize, stats

from samegrid.engine import walk as engine
from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.ledger import PathLedger
from samegrid.engine.sampling import Law
from samegrid.errors import Failure
from samegrid.kinds.costs import deflator
from samegrid.kinds.costs.deflator import DeflatorStep
from samegrid.kinds.costs.ramps import clipped_mean
from samegrid.kinds.costs.step import COSTS
from samegrid.model.holdings import CostRates, cost_rates, log_excess_returns, trade
from samegrid.model.state import StepShocks
from verify.core.feasibility import rounding_allowance

BY_SIDE = {"buy": [0.03, 0.0], "sell": [0.005, 0.06]}
PROBLEMS = {
    "one asset": lambda: random_cost_problem(3, 1, 1),
    "no predictor": lambda: random_cost_problem(1, 2, 0),
    "two assets": lambda: random_cost_problem(2, 2, 1),
    "two predictors": lambda: random_cost_problem(5, 1, 2),
    "log utility": lambda: random_cost_problem(4, 2, 0, risk_aversion=1),
    "by side": lambda: random_cost_problem(2, 2, 0, costs=BY_SIDE),
    "by side, all sold": lambda: random_cost_problem(2, 2, 0, costs=BY_SIDE | {"liquidate": True}),
    "in Python": lambda: replace(
        moving_volatility, costs={"proportional": 0.02, "liquidate": True}
    ),
}
# The trapezoid rule's error at the ramps' kinks: cost × slope × spacing² / 12 × density at most.
QUADRATURE_ERROR = 2e-5


@cache
def dual_of(name):
    return random_cost_dual(PROBLEMS[name](), 7)


def walk(dual, shocks, policies=()):
    return engine.walk(COSTS, dual, [shocks], Law.POLICY, policies)


def trapezoid(width):
    line = torch.linspace(-7, 7, {2: 161, 3: 47}[width], dtype=torch.float64)
    nodes = torch.cartesian_prod(*[line] * width)
    return nodes, torch.softmax(-0.5 * nodes.square().sum(1), dim=0)


def identity_errors(dual):
    """At each date of one path: the next value's mean plus the decrements, less today's value."""
    problem, shocks = dual.problem, Shocks(0, Bank.TEST, 0, 0, 1)
    assets, costs = len(problem.market.assets), cost_rates(problem)
    nodes, chances = trapezoid(assets + len(problem.market.predictors))
    errors = []
    for step in walk(dual, shocks, [leaning_on_holdings(problem)]):
        log_discount, next_spread = step.dual.deflator.after(nodes)
        spread, prices = step.dual.deflator.spread, step.dual.deflator.prices
        for made, portfolio in zip(step.actions, step.portfolios, strict=True):
            after = portfolio.after(step.state, made, StepShocks.of(nodes, assets))
            growth = (log_discount + after.log_wealth - portfolio.log_wealth).exp()
            later = chances @ (growth * (1 + (next_spread * after.holdings).sum(1)))
            wasted = (costs.paid(made.amounts) - spread * made.amounts).sum()
            idle = made.kept * prices.defect(made.weights)
            errors.append(float(later + wasted + idle - 1 - (spread * portfolio.holdings).sum()))
    return np.abs(errors)


@pytest.mark.parametrize("name", PROBLEMS)
def test_one_step_identity_by_quadrature(name):
    errors = identity_errors(dual_of(name))
    assert errors.max() < QUADRATURE_ERROR
    assert errors[-2:].max() < 1e-9  # the last spread is a constant, so nothing has a kink


def test_identity_holds_when_the_deflator_changes_the_covariance_greatly(monkeypatch):
    monkeypatch.setattr(deflator, "_FOLLOWED_SHARE", 60.0)
    dual = dual_of("two assets")
    step = next(walk(dual, Shocks(0, Bank.TEST, 0, 0, 1)))
    assert step.dual.deflator.covariance_factor.form.abs().max() > 0.05
    assert identity_errors(dual).max() < QUADRATURE_ERROR


def test_a_tilted_deflator_pays_the_prices_that_it_states(monkeypatch):
    monkeypatch.setattr(deflator, "_FOLLOWED_SHARE", 60.0)
    step, (nodes, chances) = (
        next(walk(dual_of("two assets"), Shocks(0, Bank.TEST, 0, 0, 1))),
        trapezoid(3),
    )
    log_ratio, prices = step.dual.deflator.tilted(nodes.new_tensor([0.3, -0.2, 0.1]), nodes)
    log_discount, spread = step.dual.deflator.after(nodes)
    rate = step.state.problem.step_length * step.state.coefficients.rate
    paid = chances * (log_ratio + log_discount + rate).exp()
    assets = paid @ (log_excess_returns(step.state, nodes[:, :2]).exp() * (1 + spread))
    expected = [float(paid.sum()), *assets.tolist()]
    assert prices[0].tolist() == pytest.approx(expected, abs=QUADRATURE_ERROR)


def test_a_mean_spread_taken_under_the_wrong_law_breaks_the_identity(monkeypatch):
    def not_weighted_by_returns(self, standard):
        return self.ramps.arguments(self.ramps.directions.along(standard))

    monkeypatch.setattr(DeflatorStep, "arguments", not_weighted_by_returns)
    assert identity_errors(dual_of("in Python")).max() > 3 * QUADRATURE_ERROR


def test_an_unpaid_cost_breaks_the_identity(monkeypatch):
    def unpaid(weights, holdings, costs):
        return trade(weights, holdings, CostRates(0 * costs.buy, 0 * costs.sell))

    dual = random_cost_dual(random_cost_problem(2, 2, 0, cost=0.05), 7)
    assert identity_errors(dual).max() < QUADRATURE_ERROR
    monkeypatch.setattr("samegrid.model.holdings.trade", unpaid)
    assert identity_errors(dual).max() > 10 * QUADRATURE_ERROR


def booked(dual, paths=512):
    problem, shocks = dual.problem, Shocks(1, Bank.TEST, 0, 0, paths)
    return PathLedger.of(walk(dual, shocks, [leaning_on_holdings(problem)]))


def test_a_spread_outside_its_band_gets_no_certificate(monkeypatch):
    exact = deflator._exact

    def too_wide(*arguments):
        ramps = exact(*arguments)
        return replace(ramps, half=1.2 * ramps.half)

    monkeypatch.setattr(deflator, "_exact", too_wide)
    ledger = booked(dual_of("two assets"))
    with pytest.raises(Failure, match="outside the costs"):
        rounding_allowance(ledger, ledger.policies[0])


@pytest.mark.parametrize(("seed", "assets", "predictors"), [(0, 3, 0), (1, 5, 2), (2, 9, 1)])
def test_the_summand_is_never_negative_and_its_ledger_adds_up(seed, assets, predictors):
    ledger = booked(random_cost_dual(random_cost_problem(seed, assets, predictors), seed), 768)
    utility, log_y = ledger.problem.utility, -0.1
    for account in (ledger.companion, *ledger.policies):
        assert rounding_allowance(ledger, account) < 1e-9
        entries = torch.cat(
            [torch.stack(account.entries[cause]) for cause in ("rows", "trades")], dim=1
        )
        summand, fenchel = ledger.residual(account, log_y), ledger.fenchel(account, log_y)
        assert entries.min() >= 0
        assert fenchel.min() >= 0
        assert summand.sum() == pytest.approx(fenchel.sum() + np.exp(log_y) * entries.sum())
        # Path by path, Z is D - J plus y (N - 1), and N has the mean 1.
        budget = ledger.budget(account)
        gap = utility.conjugate(log_y + ledger.log_deflator, ledger.log_weight)
        gap = gap - utility.value(account.payouts[0].log_amount, ledger.log_weight)
        assert summand == pytest.approx(gap + np.exp(log_y) * budget, abs=1e-11)
        assert abs(budget.mean() - 1) < 4.5 * budget.std() / len(budget) ** 0.5


@pytest.mark.parametrize("liquidate", [False, True])
def test_the_deepest_discount_leaves_the_deflator_positive_and_the_limits_met(liquidate):
    costs = {"buy": [0.09, 0, 0.01], "sell": [0.5, 0.5, 0], "liquidate": liquidate}
    ledger = booked(random_cost_dual(random_cost_problem(0, 3, 1, costs=costs), 0, size=0.1), 768)
    assert ledger.log_deflator.isfinite().all()
    assert all(ledger.checks.values())
    for account in (ledger.companion, *ledger.policies):
        assert account.excess.max() < 1e-11


def test_the_controls_of_the_value_have_a_mean_of_zero():
    dual = dual_of("two assets")
    nodes, chances = trapezoid(3)
    move = next(walk(dual, Shocks(0, Bank.TEST, 0, 0, 1))).dual.value_move
    density = (move.weight_power * move.linear(nodes)).exp()
    noise = move.noise(nodes)
    assert chances @ density == pytest.approx(1, abs=1e-9)
    assert abs(chances @ (density * noise)) < 1e-10 < 1e-6 * float(chances @ noise.abs())


@pytest.mark.parametrize(("centre", "deviation"), [(0.3, 0.5), (-1.4, 0.2), (2, 30), (0.99, 1e-3)])
def test_the_ramp_mean_and_its_gradient(centre, deviation):
    def exact(centre, deviation):
        low, high = max(-9, (-1 - centre) / deviation), min(9, (1 - centre) / deviation)
        inside = integrate.quad(lambda z: (centre + deviation * z) * stats.norm.pdf(z), low, high)
        return inside[0] + stats.norm.sf(high) - stats.norm.cdf(low)

    point = torch.tensor([centre, deviation], dtype=torch.float64, requires_grad=True)
    mean, _ = clipped_mean(*point)
    assert float(mean.detach()) == pytest.approx(exact(centre, deviation), abs=1e-12)
    slopes = optimize.approx_fprime([centre, deviation], lambda at: exact(*at), 1e-7)
    assert torch.autograd.grad(mean, point)[0].numpy() == pytest.approx(slopes, abs=1e-5)


def test_a_trade_is_paid_for_exactly():
    random = np.random.default_rng(0)
    holdings = random.dirichlet(np.ones(7), 200)[:, 1:]
    # Moves about as small as the cost, where an asset changes from bought to sold.
    weights = (holdings * (1 + 0.03 * random.normal(size=holdings.shape))).clip(0)
    weights[:, 0], buy, sell = 0.0, random.uniform(0, 0.09, 6), random.uniform(0, 0.5, 6)
    costs = CostRates(torch.tensor(buy), torch.tensor(sell))
    made = trade(torch.tensor(weights), torch.tensor(holdings), costs)

    def unpaid(kept, after, before):
        amounts = kept * after - before
        return kept - 1 + buy @ amounts.clip(min=0) - sell @ amounts.clip(max=0)

    for kept, after, before in zip(made.kept, weights, holdings, strict=True):
        root = optimize.brentq(unpaid, 0, 1, (after, before), xtol=1e-15)
        assert kept == pytest.approx(root, abs=1e-14)
    alone = trade(torch.tensor(holdings), torch.tensor(holdings), costs)
    assert (alone.kept == 1).all()
    assert not alone.amounts.any()
