"""``fit --moving-rate`` and ``--inflation``, against regressions on the columns themselves."""

import numpy as np
import pytest
from histories import monthly
from scipy.signal import lfilter
from scipy.stats import linregress

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks
from samegrid.history import FitRequest, fit_history
from samegrid.history.sample import read_sample

_NEWS, _NOISE, _PRICES = np.random.default_rng(0).normal(size=(3, 240))
YIELDS = 0.04 + lfilter([0.002], [1, -0.95], _NEWS)  # at each month's end
BILLS = np.append(0.04, YIELDS[:-1]) / 12
BONDS = BILLS + 0.001 - 0.02 * _NEWS + 0.01 * _NOISE
INFLATION = 0.0025 + 0.002 * _PRICES
HISTORY = monthly(bonds=np.expm1(BONDS), Rfree=np.expm1(BILLS))


def fitted(history=HISTORY, **options):
    return fit_history(history, **options).document["market"]


@pytest.mark.parametrize("rate", ["Rfree", "yield"])
def test_the_rate_becomes_a_predictor_whose_shocks_bonds_hedge(rate):
    history = HISTORY.assign(**{"yield": 100 * np.expm1(YIELDS)})
    market = fitted(history, columns="bonds", rate=rate, moving_rate=True, first="1950-02")
    (short,) = market["predictors"]
    known = YIELDS if rate == "yield" else YIELDS[:-1]  # returns do not show the last one
    own = linregress(known[:-1], known[1:])
    shocks = known[1:] - own.slope * known[:-1]
    assert (short["name"], short["rate_slope"], short["slope"]) == ("short_rate", 1, [0])
    assert short["mean_reversion"] == pytest.approx(12 * (1 - own.slope), abs=1e-6)
    assert (
        market["rate"] == short["mean"] == pytest.approx(own.intercept / (1 - own.slope), abs=1e-6)
    )
    assert short["start"] == pytest.approx(known[-1], abs=1e-6)
    hedge = np.corrcoef(shocks, (BONDS - BILLS)[1 : len(known)])[0, 1]
    assert short["correlation"] == pytest.approx([hedge], abs=1e-6) and hedge < -0.8


FORMS = {
    "index": 80 * np.exp(INFLATION.cumsum()),
    "index from 1": np.exp(INFLATION.cumsum()),
    "decimals": np.expm1(INFLATION),
    "percent": 100 * np.expm1(INFLATION),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("every", ["month", "year"])
def test_real_terms_change_the_rate_alone(form, every):
    options = {"first": "1951-01", "every": every, "kind": "returns"}
    real = fitted(HISTORY.assign(cpi=FORMS[form]), inflation="cpi", **options)
    assert real["rate"] == pytest.approx(12 * (BILLS - INFLATION)[12:].mean(), abs=1e-6)
    assert real | {"rate": 0} == fitted(**options) | {"rate": 0}


def test_a_rate_over_the_past_year_is_not_taken_for_a_months():
    yearly = 100 * np.expm1(np.convolve(INFLATION, np.ones(12))[:240])
    real = fitted(HISTORY.assign(cpi=yearly), inflation="cpi", first="1951-01")
    assert real["rate"] == pytest.approx(12 * (BILLS - INFLATION)[12:].mean(), abs=1e-3)


def test_the_real_short_rate_is_known_when_its_period_starts():
    history, options = (
        HISTORY.assign(cpi=FORMS["decimals"]),
        {"inflation": "cpi", "moving_rate": True},
    )
    sample = read_sample(FitRequest(history, **options), Remarks())
    known = [12 * BILLS[t] - INFLATION[t - 12 : t].sum() for t in range(12, 239)]
    np.testing.assert_allclose(sample.lagged[:, 0], known, atol=1e-12)
    market, line = fitted(history, **options), linregress(known, 12 * (BILLS - INFLATION)[12:239])
    (short,) = market["predictors"]
    assert short["rate_slope"] == pytest.approx(line.slope, abs=1e-6)
    assert market["rate"] == pytest.approx(line.intercept + line.slope * short["mean"], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moving_rate": True, "rate": 0.03}, "needs a column of rates"),
        ({"moving_rate": True, "every": "year"}, "would look ahead"),
        ({"moving_rate": True, "resample": True}, "no use for short_rate"),
        ({"inflation": "cpj"}, "no column 'cpj'"),
        ({"inflation": "cpi"}, "Give `inflation_unit`"),
        ({"inflation_unit": "percent"}, "is for the column"),
    ],
)
def test_what_is_unclear_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fitted(HISTORY.assign(cpi=INFLATION - INFLATION.mean()), columns="bonds", **options)
