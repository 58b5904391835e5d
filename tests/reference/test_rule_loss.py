"""The recursion for rules, against closed forms, quadrature and the other solver."""

import math
from dataclasses import replace

import pytest
import torch
from checks import fixed_mix
from markets import bundled
from scipy.stats import norm

from samegrid import InputError
from samegrid.reference import solve
from samegrid.reference.rule_loss import RuleRecursion
from samegrid_workflows.studies.rule_markets import rule_market


@pytest.mark.parametrize("gamma", [1.0, 3.0])
def test_a_mix_loses_its_shortfall_in_growth(gamma):
    problem = replace(rule_market("unlimited"), risk_aversion=gamma)
    loss = RuleRecursion(problem, cells=100).loss_bp_per_year(fixed_mix(0.8))
    assert loss == pytest.approx(1e4 * gamma / 2 * 0.2**2 * (0.8 - 1.5 / gamma) ** 2, rel=1e-9)


@pytest.mark.parametrize("deviations", [1, 7])
def test_a_threshold_on_the_last_date_has_a_closed_form(deviations):
    """Weighed by X⁻², the optimum's log wealth is Gaussian, with a drift of 2.5% a year."""
    problem, years = replace(rule_market("unlimited"), steps=4), 1.5
    level = math.exp(0.025 * years - deviations * 0.1 * math.sqrt(years))

    def rule(time, wealth, predictors):
        return torch.where((wealth < level) & (time == years), 3.0, 0.5)[:, None]

    excess = norm.sf(deviations) * math.expm1(2 * 0.5 * 3 / 2 * 0.2**2 * 2.5**2)
    assert RuleRecursion(problem).loss_bp_per_year(rule, [level]) == pytest.approx(
        1e4 * math.log1p(excess) / 4, rel=2e-3
    )


def test_a_smooth_rule_in_a_predictor_agrees_with_the_other_solver():
    problem = replace(rule_market("slow_signal"), steps=5)

    def rule(time, wealth, predictors):
        return 0.3 + 0.5 * predictors.tanh()

    assert RuleRecursion(problem, cells=400).loss_bp_per_year(rule) == pytest.approx(
        solve(problem).evaluate(rule).loss_bp_per_year, rel=1e-4
    )


def test_a_state_of_two_dimensions_is_refused():
    with pytest.raises(InputError, match="at most one predictor"):
        RuleRecursion(bundled("three_predictors"))
    with pytest.raises(InputError, match="ignore wealth"):
        RuleRecursion(replace(rule_market("quick_signal"), steps=2), cells=50).loss_bp_per_year(
            lambda time, wealth, predictors: wealth.clamp(max=1)[:, None]
        )
