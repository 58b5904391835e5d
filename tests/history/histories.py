"""Generated histories, and the estimates that they must give."""

import numpy as np
import pandas as pd
import pytest

_random = np.random.default_rng(0)
MONTHS = pd.date_range("2010-01-31", periods=60, freq="ME", name="Date")
DAYS = pd.bdate_range("2018-12-31", "2020-12-31", name="Date")
RETURNS = pd.DataFrame(_random.normal(0.006, 0.04, (60, 2)).round(4), MONTHS, ["a", "b"])
_growth = np.exp(_random.normal(0.0004, 0.01, (len(DAYS), 2)).cumsum(axis=0))
PRICES = pd.DataFrame((950 * _growth).round(2), DAYS, ["a", "b"])
PRICE_RETURNS = PRICES.resample("ME").last().pct_change().dropna()
SIGNAL = pd.Series(_random.normal(0, 0.1, 60), MONTHS).ewm(alpha=0.2).mean() + 3


def assert_moments(result, returns, rates=0.0, per_year=12):
    excess = np.log1p(pd.DataFrame(returns)).sub(np.log1p(rates), axis=0)
    premium = per_year * (excess.mean() + excess.var() / 2)
    market = getattr(result, "market", result)
    np.testing.assert_allclose(market["premium"], premium, atol=1e-6)
    np.testing.assert_allclose(market["volatility"], excess.std() * per_year**0.5, atol=1e-6)
    np.testing.assert_allclose(market.get("correlation", [[1]]), excess.corr(), atol=1e-6)
    assert market["rate"] == pytest.approx(per_year * np.mean(np.log1p(rates)), abs=1e-6)


def dated(spelling, frame=RETURNS):
    labels = frame.index.strftime(spelling) if isinstance(spelling, str) else spelling
    return frame.set_axis(pd.Index(labels, name="Date"))


def quotes():
    close = PRICES.mul(np.linspace(1.1, 1, len(DAYS)), axis=0)
    fields = {"Open": close, "High": close + 9, "Close": close, "Adj Close": PRICES}
    return pd.concat(fields | {"Volume": PRICES * 0}, axis=1, names=["Price", "Ticker"])


def monthly(**columns):
    frame = pd.DataFrame(columns)
    return frame.set_axis(pd.date_range("1950-01-31", periods=len(frame), freq="ME", name="Date"))
