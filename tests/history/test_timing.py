"""Nothing is read from the future, and no loss falls in a gap."""

from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks
from samegrid.history import FitRequest, fit_history, timing
from samegrid.history.fitting import fit_sample
from samegrid.history.sample import read_sample

CASES = Path(__file__).parent / "cases"
DAYS = pd.bdate_range("2000-01-03", "2015-12-31")


def traded(history, **options):
    remarks = Remarks()
    options.setdefault("rate", 0.0)
    return read_sample(FitRequest(history, **options), remarks, trading=True), remarks


def random_walk(seed, days=DAYS):
    """Daily prices with no drift, and a signal that is an average of their past returns."""
    moves = pd.Series(np.random.default_rng(seed).normal(0, 0.01, len(days)), days)
    return 100 * np.exp(moves.cumsum()).rename("stocks"), moves.ewm(span=20).mean().rename("trend")


def on_day(series, day):
    later = series[series.index.day >= day]
    return later.groupby(later.index.to_period("M")).head(1)


def first_rows(series, period):
    return series.groupby(series.index.to_period(period)).head(1)


def bars(series, period, how="last"):
    """Each period's close or average, dated at its start."""
    grouped = series.groupby(series.index.to_period(period)).agg(how)
    return grouped.set_axis(grouped.index.start_time)


def returns_of(prices):
    return prices.pct_change().dropna()


def month_ends(series):
    return series.resample("ME").last()


# From daily prices and signal to the assets, the side file and any flags.
LAYOUTS = {
    **{f"day {d}": lambda p, s, d=d: (on_day(p, d), s, {}) for d in (1, 8, 15, 25)},
    "returns to the 1st": lambda p, s: (returns_of(on_day(p, 1)), s, {}),
    "returns to the 15th": lambda p, s: (returns_of(on_day(p, 15)), s, {}),
    "the 1st, signal at month end": lambda p, s: (on_day(p, 1), month_ends(s), {}),
    "the 20th, signal at month end": lambda p, s: (on_day(p, 20), month_ends(s), {}),
    "the 1st, average signal": lambda p, s: (on_day(p, 1), bars(s, "M", "mean"), {}),
    "the 10th, average signal": lambda p, s: (on_day(p, 10), bars(s, "M", "mean"), {}),
    "one file, average signal": lambda p, s: (
        pd.concat([bars(p, "M", "first"), bars(s, "M", "mean")], axis=1),
        None,
        {},
    ),
    "one file, own dates": lambda p, s: (pd.concat([on_day(p, 5), s], axis=1, sort=True), None, {}),
    "monthly bars": lambda p, s: (bars(p, "M"), s, {}),
    "Mondays": lambda p, s: (first_rows(p, "W"), s, {"every": "week"}),
    "Tuesdays, by month": lambda p, s: (p[p.index.day_of_week == 1], s, {}),
    "Fridays, signal dated Sunday before": lambda p, s: (
        p[p.index.day_of_week == 4],
        bars(s, "W-SAT"),
        {"every": "week"},
    ),
    "quarters": lambda p, s: (first_rows(p, "Q"), s, {}),
    "the 1st, by quarter": lambda p, s: (on_day(p, 1), s, {"every": "quarter"}),
    "days": lambda p, s: (p[:700], s[:700], {"every": "day"}),
}
# Each edge is a t-ratio, close to standard normal; all pass together 999 times in 1,000.
TOLERANCE = NormalDist().inv_cdf(1 - 0.001 / (2 * len(LAYOUTS)))


def edge(layout, seed):
    """The t-ratio of the gain from holding the signal's sign, which is 0 on average if it is
    known in time: the gains are then a martingale's steps."""
    history, side, flags = LAYOUTS[layout](*random_walk(seed))
    sample, _ = traded(history, side=side, predictors=["trend"], **flags)
    gains = np.sign(sample.lagged[:, 0]) * sample.excess_returns[:, 0]
    return gains.sum() / np.sqrt((gains**2).sum())


@pytest.mark.parametrize(("seed", "layout"), list(enumerate(LAYOUTS)))
def test_a_signal_that_only_reacts_gives_no_edge(seed, layout):
    assert abs(edge(layout, seed)) < TOLERANCE


@pytest.mark.parametrize("layout", ["day 1", "day 8", "returns to the 1st", "Mondays"])
def test_reading_the_signal_at_the_period_s_end_gives_an_edge(layout, monkeypatch):
    def leaky(column, kind, calendar, reading):
        return np.array(2 * [calendar.dates], dtype="M8[s]")

    monkeypatch.setattr(timing, "_own_dates", leaky)
    assert edge(layout, 0) > TOLERANCE


@pytest.mark.parametrize(
    "layout", ["day 1", "day 25", "returns to the 15th", "Mondays", "Tuesdays, by month"]
)
def test_the_signal_is_that_of_the_price_s_own_day(layout):
    prices, signal = random_walk(1)
    history, side, flags = LAYOUTS[layout](prices, signal)
    sample, remarks = traded(history, side=side, predictors=["trend"], **flags)
    assert sample.starts[1:].isin(history.index).all() and not remarks.warnings
    np.testing.assert_allclose(sample.lagged[1:, 0], signal[sample.starts[1:]])


def test_annual_prices():
    prices, signal = random_walk(2, pd.bdate_range("1995-01-02", "2015-12-31"))
    yearly = first_rows(prices[prices.index.month == 6], "Y")
    sample, _ = traded(yearly, side=signal, predictors=["trend"])
    np.testing.assert_allclose(sample.lagged[:, 0], signal[yearly.index[:-1]])


@pytest.mark.parametrize(
    ("prices", "signal", "slope", "volatility"),
    [
        ("prices", "signal", -1.31, 0.1639),
        ("prices", "signal_on_price_dates", -1.31, 0.1639),
        ("prices_mid_month", "signal", -1.85, 0.1752),
    ],
)
def test_prices_before_the_month_s_end(fit, prices, signal, slope, volatility):
    case = CASES / "first_of_month_look_ahead"
    flags = "--side", case / f"{signal}.csv", "--predictor", "trend", "--rate", "0.02"
    market = fit(case / f"{prices}.csv", *flags).market
    assert market["predictors"][0]["slope"][0] == pytest.approx(slope, abs=0.005)
    assert market["volatility"][0] == pytest.approx(volatility, abs=5e-5)


@pytest.mark.parametrize("dating", [lambda s: s, month_ends, lambda s: bars(s, "M")])
def test_evidence_shows_that_a_bar_holds_the_month_s_close(dating):
    prices, signal = random_walk(3)
    sample, remarks = traded(bars(prices, "M"), side=dating(signal), predictors=["trend"])
    np.testing.assert_allclose(sample.lagged[:, 0], month_ends(signal)[:-1])
    assert not remarks.warnings and "--asset-dates" in " ".join(remarks.notes)


def test_without_evidence_the_cautious_reading_is_taken_and_a_flag_settles_it():
    closes, unrelated = bars(random_walk(4)[0], "M"), bars(random_walk(5)[1], "M")
    options = {"side": unrelated, "predictors": ["trend"]}
    sample, remarks = traded(closes, **options)
    np.testing.assert_allclose(sample.lagged[:, 0], unrelated[:-2])
    assert "give --asset-dates and --predictor-dates" in remarks.warnings[0]
    for flags in ({"asset_dates": "start"}, {"asset_dates": "exact", "predictor_dates": "exact"}):
        sample, remarks = traded(closes, **options, **flags)
        np.testing.assert_allclose(sample.lagged[:, 0], unrelated[:-1])
        assert not remarks.warnings


def test_a_signal_dated_too_early_gets_a_warning():
    prices, signal = map(month_ends, random_walk(6))
    fitted = fit_history(prices, side=signal.shift(-1), predictors=["trend"], rate=0)
    assert any("probably looks ahead" in warning for warning in fitted.warnings)


def test_a_month_end_signal_goes_with_the_last_trading_day():
    prices, signal = random_walk(7)
    prices = prices.drop(pd.Timestamp("2010-05-31"))  # a holiday
    sample, _ = traded(prices, side=month_ends(signal), predictors=["trend"])
    np.testing.assert_allclose(sample.lagged[:, 0], month_ends(signal)[:-1])
    assert sample.complete.all()


@pytest.mark.parametrize("monthly", [False, True])
def test_a_return_earns_the_yield_known_at_its_start(monthly):
    prices, signal = random_walk(8, DAYS[:500])
    quotes = (0.03 + signal).rename("bills")
    history, side = (prices, month_ends(quotes)) if monthly else (on_day(prices, 15), quotes)
    every = "day" if monthly else "month"
    sample, _ = traded(history, side=side, rate="bills", rate_unit="annual", every=every)
    quoted = side.asof(sample.starts).dropna()
    np.testing.assert_allclose(sample.rates[-len(quoted) :] * sample.per_year, np.log1p(quoted))


def test_a_fall_across_a_missing_price_is_traded_and_named_in_a_fit():
    path = CASES / "gap_hides_a_fall/prices.csv"
    prices = pd.read_csv(path, index_col=0).ffill()
    sample, remarks = traded(path)
    np.testing.assert_allclose(sample.excess_returns, np.log(prices).diff()[1:], atol=1e-12)
    assert "2017-03 to 2017-04" in remarks.warnings[0]
    fitted = fit_history(path, rate=0.0)
    assert fit_sample(sample).document["market"] == fitted.document["market"]
    assert "stocks falls by 30%" in fitted.warnings[0]


@pytest.mark.parametrize("missing", ["stocks", "trend", "bills", ["stocks", "trend", "bills"]])
@pytest.mark.parametrize(("every", "gap"), [("month", slice(40, 43)), ("month", slice(-2, -1))])
def test_no_missing_figure_removes_a_traded_return(missing, every, gap):
    whole = pd.concat(map(month_ends, random_walk(9)), axis=1).assign(bills=0.0)
    history = whole.copy()
    history.loc[history.index[gap], missing] = np.nan
    sample, _ = traded(history, predictors=["trend"], rate="bills", every=every)
    assert sample.ends.equals(whole.index[1:]) and not sample.complete.all()
    assert sample.excess_returns.sum() == pytest.approx(np.log(whole.stocks).diff().sum())
    # While a price stands, so does the signal: a later one would reveal the coming move.
    known = history.trend.where(history.stocks.notna()).ffill()
    np.testing.assert_allclose(sample.lagged[:, 0], known[:-1])


@pytest.mark.parametrize("every", ["day", "week", "month"])
def test_a_fall_during_a_long_suspension_is_traded(every):
    prices = random_walk(10, DAYS[:520])[0]["2000-03-31":"2001-11-30"]
    prices["2001-06-15":] /= 2
    sample, _ = traded(prices.drop(prices["2001-05-10":"2001-07-10"].index), every=every)
    assert sample.excess_returns.sum() == pytest.approx(np.log(prices).diff().sum())


@pytest.mark.parametrize("name", ["prices", "returns"])
def test_a_total_loss_is_traded_and_cannot_be_fitted(fit, name):
    path = CASES / f"price_falls_to_zero/{name}.csv"
    sample, remarks = traded(path)
    assert sample.labels[-1] == "2018-07" and "worthless in 2018-07" in remarks.warnings[0]
    assert np.exp(sample.excess_returns[-1]) == pytest.approx([0, 1.0043], abs=1e-4)
    with pytest.raises(InputError, match=r"stocks becomes worthless in 2018-07.*--to"):
        fit(path, "--rate", "0.02")
    assert "to 2018-06" in fit(path, "--rate", "0.02", "--to", "2018-06").out


def test_a_total_loss_in_the_middle_of_the_last_month():
    prices = pd.DataFrame({"a": random_walk(11)[0], "b": random_walk(12)[0]})[:"2002-03-12"]
    prices.loc["2002-03-07":, "a"] = 0
    sample, _ = traded(prices)
    assert sample.labels[-1] == "2002-03" and np.exp(sample.excess_returns[-1, 0]) == 0


def test_assets_priced_on_different_days_and_idle_flags_get_warnings():
    (prices, signal), other = random_walk(13), random_walk(14)[0].rename("bonds")
    flags = {"asset_dates": "start", "predictor_dates": "start"}
    _, remarks = traded([on_day(prices, 15), other], side=signal, predictors=["trend"], **flags)
    warned = " ".join(remarks.warnings)
    assert "stocks is priced earlier in the month than bonds" in warned
    assert warned.count("has no effect") == 2


def test_weekly_prices_with_a_monthly_signal_lose_no_month():
    prices, signal = random_walk(15)
    sample, _ = traded(prices[DAYS.day_of_week == 4], side=month_ends(signal), predictors=["trend"])
    assert sample.complete.all() and len(sample.labels) == 16 * 12 - 2
    np.testing.assert_allclose(sample.lagged[:, 0], month_ends(signal).asof(sample.starts))
