"""``fit --regimes`` and ``--resample``, against a likelihood and a filter written out by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import yaml
from checkout import ROOT
from histories import RETURNS, SIGNAL, monthly
from published import PUBLISHED
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import samegrid
from samegrid.errors import InputError
from samegrid.files.remarks import Remarks
from samegrid.history import FitRequest, fit_history
from samegrid.history.filtering import filtered_chances, with_chances
from samegrid.history.sample import read_sample
from samegrid.model.regime_file import regime_sections, switching_rates


def two_regimes(periods=600):
    random = np.random.default_rng(1)
    wild = np.cumsum(random.random(periods) < 0.06) % 2
    first, second, third = random.normal(size=(3, periods)) * np.where(wild, 0.07, 0.025)
    signal = pd.Series(-0.6 * first + third).ewm(alpha=0.1, adjust=False).mean()
    stocks = first + np.where(wild, -0.005, 0.01)
    return monthly(stocks=stocks, gold=second - 0.8 * wild * first, signal=signal)


OPTIONS = {"rate": 0.0, "kind": "log", "columns": "stocks,gold", "predictors": ["signal"]}


@pytest.fixture(scope="module")
def fitted():
    fit = fit_history(two_regimes(), regimes=2, **OPTIONS)
    assert fit.warnings == []
    return fit.document["market"], read_sample(FitRequest(two_regimes(), **OPTIONS), Remarks())


def hamilton(market, sample, start=(0.5, 0.5)):
    """The log likelihood, and the chances before each period and after the last."""
    densities = []
    for own in regime_sections(market):
        (y,) = own["predictors"]
        signal, scales = sample.lagged - y["mean"], np.append(own["volatility"], y["volatility"])
        cross = np.array([y["correlation"]])
        joint = np.block([[np.array(own["correlation"]), cross.T], [cross, np.ones((1, 1))]])
        returns = (own["premium"] - scales[:2] ** 2 / 2 + signal * y["slope"]) / 12
        means = np.hstack([returns, sample.lagged - y["mean_reversion"] * signal / 12])
        gaps = np.hstack([sample.excess_returns, sample.current]) - means
        densities.append(multivariate_normal(cov=joint * np.outer(scales, scales) / 12).pdf(gaps))
    rates = switching_rates(market)
    chances, total = [np.array(start)], 0.0
    chain = expm(rates / 12)
    for density in np.transpose(densities):
        total += np.log(chances[-1] @ density)
        chances.append(chances[-1] * density / (chances[-1] @ density) @ chain)
    return total, np.array(chances)


def test_no_change_of_a_regimes_figure_raises_the_likelihood(fitted):
    market, sample = fitted
    best, calm = hamilton(market, sample)[0], market["regimes"]["calm"]
    wild = market["regimes"]["turbulent"]
    assert calm["volatility"][0] == pytest.approx(0.025 * 12**0.5, rel=4 / 600**0.5)
    places = [(own[key], 0) for own in (calm, wild) for key in ("premium", "volatility")]
    places += [(market["transitions"]["calm"], "turbulent")]
    places += [(wild["predictors"]["signal"], "volatility")]
    places += [(wild["predictors"]["signal"]["correlation"], 0)]
    for holder, key in places:
        found = holder[key]
        for factor in (0.995, 1.005):
            holder[key] = found * factor
            assert hamilton(market, sample)[0] < best
        holder[key] = found


def test_the_problem_starts_from_the_filtered_chances_of_the_next_period(fitted):
    market, sample = fitted
    assert list(market["start"].values()) == pytest.approx(
        hamilton(market, sample)[1][-1], abs=1e-6
    )


def test_later_chances_rest_on_earlier_periods_alone(fitted):
    market, sample = fitted
    later = sample.rows(np.arange(len(sample.labels)) >= 500)
    expected = hamilton(market, later, np.array(list(market["start"].values())))[1]
    np.testing.assert_allclose(filtered_chances(market, later), expected, atol=1e-10)
    shown = with_chances(sample, market, 500)
    assert [p.name for p in shown.predictors] == ["signal", "regime.turbulent"]
    np.testing.assert_allclose(shown.lagged[500:, 1], expected[:-1, 1], atol=1e-10)
    unseen = filtered_chances(market, replace(later, complete=~later.complete))
    np.testing.assert_allclose(unseen[12], expected[0] @ expm(switching_rates(market)))


@pytest.mark.skipif(not PUBLISHED.is_dir(), reason="the publishers' files are absent")
def test_the_bundled_regimes_are_those_of_the_history(fit):
    """They come from another optimiser. The first month's chances alone move a figure this far."""
    flags = "--columns", "CRSP_SPvw", "--from", "1952-01", "--regimes", 2
    found = fit(PUBLISHED / "goyal_welch_2022.csv", *flags).market
    bundled = yaml.safe_load((ROOT / "conf/problems/markets/us_regimes.yaml").read_text())["market"]
    for name, own in bundled["regimes"].items():
        for key, value in own.items():
            assert found["regimes"][name][key] == pytest.approx(value, abs=5e-4)
        assert found["transitions"][name] == pytest.approx(bundled["transitions"][name], rel=0.02)
    assert found["start"] == pytest.approx(bundled["start"], abs=2e-3)


def test_a_gaussian_history_does_not_support_regimes():
    history = monthly(a=np.random.default_rng(0).normal(0.005, 0.04, 300))
    warnings = fit_history(history, rate=0.0, regimes=2).warnings
    assert any("does not support 2 regimes" in warning for warning in warnings)


def test_stale_prices_make_a_degenerate_fit():
    returns = np.random.default_rng(0).normal(0.005, 0.04, 120)
    returns[30:70] = 0
    with pytest.raises(InputError, match=r"degenerate.*stale prices"):
        fit_history(monthly(a=returns), rate=0.0, regimes=2)


def test_resampling_writes_each_years_log_return_over_cash():
    history = two_regimes(240)[["stocks", "gold"]]
    problem = samegrid.fit(history, kind="log", rate=0.02, resample=True, every="year", horizon=30)
    years = history.groupby(history.index.year).sum() - 0.02
    np.testing.assert_allclose(problem.document()["market"]["scenarios"], years, atol=1e-8)
    assert (problem.steps, problem.market.rate) == (30, 0.02)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--regimes", 5], "from 2 to 4"),
        (["--regimes", 0], "from 2 to 4"),
        (["--regimes", 4, "--predictor", "y"], "need 64 to"),
        (["--regimes", 2, "--resample"], "Keep one"),
        (["--regimes", 2, "--shrink"], "for a Gaussian fit"),
        (["--resample", "--predictor", "y"], "no use for y"),
    ],
)
def test_what_cannot_be_fitted_is_refused(fit, flags, message):
    with pytest.raises(InputError, match=message):
        fit(RETURNS.assign(y=SIGNAL), "--columns", "a,b", *flags)
