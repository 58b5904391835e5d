"""The baseline rules, against closed forms and the reference solver."""

import numpy as np
import pytest
import torch
from markets import bundled, moving_volatility, random_problem
from scipy.optimize import LinearConstraint, minimize, minimize_scalar

from samegrid.model.rows import slack_at
from samegrid.reference import solve
from verify.baselines.fixed_mix import best_fixed_mix
from verify.baselines.policies import baseline_policies, equal_weights, holding


def gaussian_growth(problem):
    """With one linear predictor, a fixed mix's log wealth is normal: this is its exact growth."""
    market, h, dates = problem.market, problem.step_length, np.arange(problem.steps)
    kept = (1 - h * market.mean_reversion.item()) ** dates
    later = np.concatenate([[0], kept.cumsum()[:-1]])  # an innovation's effect on later premia
    premium = market.premium + (market.start[0] - market.mean[0]) * kept.mean() * market.slopes[0]

    def growth(mix):
        exposure, slope = market.loadings.T @ mix, h * market.slopes[0] @ mix
        traded = exposure + slope * np.outer(later, market.traded[0])
        variance = (traded**2).sum(1) + (slope * later * market.orthogonal.item()) ** 2
        risk = exposure @ exposure + (problem.risk_aversion - 1) * variance.mean()
        return mix @ premium - risk / 2

    return growth


@pytest.mark.parametrize("name", ["us_stocks", "us_industries"])
def test_the_best_fixed_mix_reaches_the_closed_form(name):
    problem = bundled(name)
    growth, limits = gaussian_growth(problem), problem.constraints
    rows = LinearConstraint(limits.matrix, ub=limits.limits)
    start = np.zeros(len(problem.market.assets))
    best = minimize(lambda mix: -100 * growth(mix), start, constraints=rows, tol=1e-13)
    assert 1e4 * growth(best_fixed_mix(problem).numpy()) == pytest.approx(-100 * best.fun, abs=0.02)


def test_the_best_fixed_mix_of_a_saturating_market_is_the_references():
    problem = bundled("one_asset", steps=6, horizon=3)
    solution = solve(problem)

    def loss(weight):
        mix = torch.tensor([weight], dtype=torch.float64)
        return solution.evaluate(holding(problem, mix)).loss_bp_per_year

    best = minimize_scalar(loss, bounds=(0, 0.6), options={"xatol": 1e-3})
    assert loss(best_fixed_mix(problem).item()) == pytest.approx(best.fun, rel=0.01)


def test_in_a_constant_market_the_myopic_rule_and_the_fixed_mix_are_optimal():
    problem = bundled("merton")
    policies, ones = baseline_policies(problem), torch.ones(1, dtype=torch.float64)
    for name in ("myopic", "fixed_mix"):
        weights = policies[name](0 * ones, ones, problem.start(1))
        assert weights.numpy() == pytest.approx(solve(problem).weights(0, np.zeros((1, 0))))


def test_equal_weights_are_projected_on_the_limits():
    cyclical = np.isin(bundled("us_industries").market.assets, ["Durbl", "Manuf", "Enrgy"])
    expected = np.where(cyclical, 0.2 / 3, 0.1)
    assert equal_weights(bundled("us_industries")).numpy() == pytest.approx(expected)


RISK_LIMITS = {"max_gross": 1.3, "max_volatility": 0.08}


@pytest.mark.parametrize(
    "problem",
    [
        moving_volatility,
        random_problem(1, 5, 2, spanned=True),
        bundled("us_industries", steps=6, constraints=RISK_LIMITS),
    ],
)
def test_every_baseline_keeps_the_limits(problem):
    generator = torch.Generator().manual_seed(0)
    predictors = problem.start(50).normal_(generator=generator)
    time = torch.zeros(50, dtype=torch.float64)
    for policy in baseline_policies(problem).values():
        weights = policy(time, time + 1, predictors)
        assert slack_at(problem, time, predictors, weights).min() > -1e-10
