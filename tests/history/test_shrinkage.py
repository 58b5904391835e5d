"""``--shrink`` on simulated markets, whose true figures are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.covariance import LedoitWolf

from samegrid.errors import InputError
from samegrid.history import fit_history
from samegrid.history.regression import least_squares
from samegrid.history.shrinkage import shrink_estimates


def one_factor_returns(periods, assets, random):
    return 0.005 + random.normal(0, 0.03, (periods, 1)) + random.normal(0, 0.04, (periods, assets))


def test_correlations_are_the_librarys_and_premia_jorions():
    returns = one_factor_returns(60, 6, np.random.default_rng(0)) * np.linspace(0.3, 1.5, 6)
    none = np.empty((60, 0))
    found = shrink_estimates(returns, none, none, 12).estimates
    correlation = LedoitWolf().fit(returns / returns.std(axis=0)).covariance_
    np.testing.assert_allclose(found.correlation.value, correlation, atol=1e-12)
    # Jorion's posterior mean, in monthly units: a prior worth (n + 2) / distance periods.
    deviation = returns.std(axis=0, ddof=1)
    precision = np.linalg.inv(correlation * np.outer(deviation, deviation))
    means = returns.mean(axis=0) + deviation**2 / 2
    target = precision.sum(axis=0) @ means / precision.sum()
    prior = 8 / ((means - target) @ precision @ (means - target))
    np.testing.assert_allclose(
        found.premium.value, 12 * (prior * target + 60 * means) / (prior + 60)
    )


def test_a_persistent_predictors_bias_is_removed():
    """Shocks as opposed as those of stocks and their dividend yield inflate the slope."""
    random, periods, persistence, slope, runs = np.random.default_rng(1), 240, 0.95, 0.005, 300
    errors = {"plain": [], "corrected": [], "shrunk": []}
    for _ in range(runs):
        shocks = random.multivariate_normal([0, 0], [[1, -0.95], [-0.95, 1]], periods + 101) * 0.04
        path = lfilter([1], [1, -persistence], shocks[:, [1]], axis=0)[100:]
        series = slope * path[:-1] + shocks[101:, [0]], path[:-1], path[1:], 12
        plain, shrunk = least_squares(*series), shrink_estimates(*series)
        for name, found, scale in (
            ("plain", plain, 1),
            ("corrected", shrunk.estimates, 1 - shrunk.slope_shares[0]),
            ("shrunk", shrunk.estimates, 1),
        ):
            figures = found.slope.value.item() / scale, found.mean_reversion.value.item()
            errors[name].append(np.divide(figures, 12) - [slope, 1 - persistence])
    t_ratio = {k: np.mean(e, axis=0) / np.std(e, axis=0) * runs**0.5 for k, e in errors.items()}
    assert (t_ratio["plain"] > 8).all()
    assert (np.abs(t_ratio["corrected"]) < 3).all()
    squared = {name: np.mean(np.square(e), axis=0)[0] for name, e in errors.items()}
    assert squared["shrunk"] < squared["corrected"] < squared["plain"]


def test_more_assets_than_periods():
    random, months = np.random.default_rng(2), pd.date_range("2020-01-31", periods=31, freq="ME")
    logs = one_factor_returns(31, 50, random)
    history = pd.DataFrame(np.expm1(logs), months).add_prefix("s")
    # An explosive predictor that the returns nearly span.
    history["x"] = lfilter([1], [1, -1.08], 0.1 - logs.mean(axis=1))
    with pytest.raises(InputError, match="Give `shrink`"):
        fit_history(history, rate=0, predictors="x")
    document = fit_history(history, rate=0, predictors="x", shrink=True).document
    market = document["market"]
    assert document["estimation"]["shrunk"]
    assert market["predictors"][0]["mean_reversion"] == pytest.approx(12 / 30)
    true_correlation, true_premium = 0.36 + 0.64 * np.eye(50), 12 * (0.005 + 0.0025 / 2)
    plain = least_squares(logs[1:], np.empty((30, 0)), np.empty((30, 0)), 12)
    for key, truth in (("correlation", true_correlation), ("premium", true_premium)):
        before = np.linalg.norm(getattr(plain, key).value - truth)
        assert np.linalg.norm(np.array(market[key]) - truth) < before, key
