"""Log utility, against the static program that solves it at every state."""

import numpy as np
import pytest
import torch
from checks import fixed_mix
from markets import bundled
from scipy.integrate import trapezoid
from scipy.stats import norm

import verify
from lightning_modules import train
from samegrid import InputError
from samegrid.model.utility import ResidualMeans, Utility

SETTINGS = verify.Settings(paths=8192, states=12)
PROBLEM = bundled("one_asset", risk_aversion=1, steps=8)
MARKET = PROBLEM.market
VARIANCE = float(MARKET.loadings[0, 0] ** 2)


def premium(y):
    return MARKET.premium[0] + MARKET.slopes[0, 0] * np.tanh((y - MARKET.mean) / MARKET.saturation)


def best(y):
    return (premium(y) / VARIANCE).clip(0, PROBLEM.constraints.limits[1])


def over_time(figure):
    """The mean of a function of the predictor, summed over the dates, in years."""
    h, total, mean, spread = PROBLEM.step_length, 0.0, MARKET.start[0], 0.0
    grid, kept = np.linspace(-9, 9, 20001), 1 - PROBLEM.step_length * MARKET.mean_reversion[0]
    shock = np.hypot(MARKET.traded[0, 0], MARKET.orthogonal[0, 0]) * h**0.5
    for _ in range(PROBLEM.steps):
        total += h * trapezoid(norm.pdf(grid) * figure(mean + spread * grid), grid)
        mean = MARKET.mean[0] + kept * (mean - MARKET.mean[0])
        spread = np.hypot(kept * spread, shock)
    return total


def value(weight):
    return over_time(
        lambda y: MARKET.rate + weight(y) * premium(y) - 0.5 * VARIANCE * weight(y) ** 2
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("log")
    train(PROBLEM, folder)
    return folder


def test_the_trained_policy_is_the_static_optimum(folder):
    certificate = verify.certify(folder, settings=SETTINGS)
    optimum = certificate.optimal_certainty_equivalent
    assert optimum.lower <= np.exp(value(best)) <= optimum.upper < optimum.lower + 2e-4
    assert certificate.loss_bp_per_year.upper < 1e-6
    assert certificate.radius.assets[MARKET.assets[0]] < 1e-4
    for state in certificate.states:
        y = np.array(state.predictors)
        ((low, high),) = state.optimal_weights.values()
        assert low <= best(y)[0] <= high < low + 1e-3
        floor = next(iter(state.faces.values()))
        assert floor.verdict == ("binding" if premium(y)[0] < 0 else "slack")
        assert floor.multiplier_lower <= max(0, -premium(y)[0])


def test_a_fixed_mix_is_bracketed(folder):
    certificate = verify.certify(folder, fixed_mix(0.4), settings=SETTINGS)
    loss = 1e4 * (value(best) - value(lambda y: 0.4)) / PROBLEM.horizon
    bracket = certificate.loss_bp_per_year
    assert bracket.lower <= loss <= bracket.upper < 1.2 * bracket.lower
    distance = (over_time(lambda y: (best(y) - 0.4) ** 2) / PROBLEM.horizon) ** 0.5
    assert certificate.radius.assets[MARKET.assets[0]] >= distance


def test_log_utility_is_the_limit_of_power_utility():
    log, near = Utility.of(1.0), Utility.of(1 + 1e-7)
    price, wealth = torch.tensor([[-0.4, 0.1, 0.7], [0.3, 0.2, -1.0]], dtype=torch.float64)

    def figures(utility):
        mismatch, weight = utility.mismatch(price, wealth), utility.weight_power * wealth
        parts = weight.exp(), (utility.dual_power * price).exp(), (price + wealth).exp(), mismatch
        means = ResidualMeans(*(part.mean() for part in parts))
        defect = utility.fenchel_defect(mismatch, weight)
        definition = utility.conjugate(price) + (price + wealth).exp() - utility.value(wealth)
        torch.testing.assert_close(defect, definition, atol=1e-7, rtol=0)
        return torch.hstack([defect, utility.gain(wealth), utility.least_residual(means)]).tolist()

    assert figures(log) == pytest.approx(figures(near), abs=1e-6)
    assert log.log_loss(0.3, 1.0) == pytest.approx(near.log_loss(0.3, 1.0), abs=1e-6)


def test_less_risk_aversion_is_refused():
    with pytest.raises(InputError, match="log utility"):
        bundled("one_asset", risk_aversion=0.99)
