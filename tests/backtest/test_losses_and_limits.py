"""No loss vanishes, no leverage appears, and nothing comes from the future."""

import numpy as np
import pandas as pd
import pytest
from backtests import MIX, READING_CASES, backtest, figures, frame, in_money, warned

from samegrid import InputError
from samegrid.backtest.exposure import without_more_exposure
from samegrid.files.remarks import Remarks
from samegrid.model.constraints import FeasibleSet

WORTHLESS, GAP = READING_CASES / "price_falls_to_zero", READING_CASES / "gap_hides_a_fall"


def test_a_signal_from_after_the_price_gives_no_edge():
    case = READING_CASES / "first_of_month_look_ahead"
    options = {"side": case / "signal.csv", "predictors": "trend", "start": "2013-02"}
    result = backtest(case / "prices.csv", **options)
    assert figures(result, "trained")[0] == pytest.approx(6.8, abs=0.15)
    lead = result.record["trained_minus"]["equal"]["return"]
    assert abs(lead["difference"]) < lead["standard_error"]


def test_a_fall_across_a_missing_price_is_taken():
    result = backtest(GAP / "prices.csv", policy=MIX, rebalance="never")
    assert figures(result, "mix") == [7.41, 23.10]


def test_nothing_is_sold_at_the_last_price_before_a_gap():
    prices = frame(GAP / "prices.csv")
    prices["alarm"] = np.random.default_rng(0).uniform(0, 0.1, len(prices))
    prices.loc["2017-03", "alarm"] = 1.0  # the fall is known, and stocks have no price

    def fleeing(time, wealth, predictors):
        return (predictors < 0.5) * predictors.new_tensor([[1.0, 0.0]])

    result = backtest(prices, policy=fleeing, predictors="alarm", start="2017-01")
    assert result.returns.loc["2017-04-30", "fleeing"] == pytest.approx(145.516 / 208.775 - 1)
    assert all(account.turnover[3] == 0 for account in result.accounts.values())


def test_a_trade_that_falls_due_in_a_gap_waits_for_the_next_price():
    result = backtest(GAP / "prices.csv", policy=MIX, rebalance="never", start="2017-04")
    assert result.weights_of("mix")[:2].to_numpy().tolist() == [[0, 0], [0.6, 0.4]]


def test_the_last_days_of_a_delisted_asset_count_and_the_early_end_is_warned_of():
    days = pd.bdate_range("2010", "2019-12-31")
    moves = np.random.default_rng(1).normal(3e-4, 0.01, (len(days), 2))
    prices = pd.DataFrame(100 * np.exp(moves.cumsum(0)), days, ["stocks", "bonds"])
    prices.loc["2018-07-10":, "stocks"] *= 0.2
    prices.loc["2018-07-12":, "stocks"] = np.nan
    result, stocks = backtest(prices, policy=[1.0, 0.0]), prices["stocks"]
    fall = stocks["2018-07-11"] / stocks["2018-06-29"] - 1
    assert result.returns["fixed mix"].iloc[-1] == pytest.approx(fall)
    assert warned(result, "the backtest stops before 2018-08")


def test_a_predictors_last_value_is_traded_on():
    history = frame().assign(signal=np.random.default_rng(0).normal(size=120))
    history.loc["2018-07":, "signal"] = np.nan
    result = backtest(history, predictors="signal", start="2018-01", horizon=1)
    assert result.record["last"] == "2018-07"
    assert warned(result, "the backtest stops before 2018-08")


@pytest.mark.parametrize("file", ["prices.csv", "returns.csv"])
def test_a_holding_can_become_worthless(file):
    result = backtest(WORTHLESS / file, policy=MIX)
    assert (result.record["last"], figures(result, "mix")) == ("2018-07", [-13.31, 59.83])


@pytest.mark.parametrize("cost", [None, 0.005])
def test_every_strategy_takes_a_total_loss(cost):
    options = {"costs": cost and {"proportional": cost}, "horizon": 0.25, "refit_years": 5}
    result = backtest(WORTHLESS / "returns.csv", policy=MIX, rebalance="never", **options)
    returns = frame(WORTHLESS / "returns.csv")["2015":"2018-07"]
    assert result.weights["stocks"].iloc[-1] > 0.1
    for name, targets in {
        "mix": [[0.6, 0.4]] + 42 * [None],
        "equal": 43 * [[0.5, 0.5]],
        "trained": result.weights.to_numpy(),
    }.items():
        expected = in_money(returns, targets, cost or 0)
        assert result.returns[name].to_numpy() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("stocks", [1.0, 1.5])
def test_all_in_a_worthless_asset_is_ruin(stocks):
    result = backtest(WORTHLESS / "prices.csv", policy=[stocks, 0], constraints={"min_weight": 0})
    assert figures(result, "fixed mix") == [-100, 100]
    assert "fixed mix lost everything" in str(result)


def test_one_assets_cap_is_no_licence_to_borrow_on_many():
    draws = np.random.default_rng(0).normal(0.02, 0.04, (120, 8))
    result = backtest(pd.DataFrame(draws, frame().index, list("abcdefgh")), "us_stocks")
    for name in result.returns:
        assert result.weights_of(name).sum(axis=1).max() == pytest.approx(1)
    assert warned(result, "max_total: 1")


@pytest.mark.parametrize(
    ("limits", "added"),
    [
        ({"min_weight": 0, "max_weight": 0.3}, {"max_total": 0.6}),
        ({"min_weight": 0, "max_total": 1.5}, {}),
        ({}, {}),
        ({"min_weight": 0, "linear": {"all": {"weights": {"a": 1, "b": 1}, "max": 1}}},
         {"max_total": 1}),
        ({"benchmark": {"a": 0.6, "b": 0.4}, "max_active_weight": 0.1},
         {"min_weight": dict.fromkeys("abcd", 0), "max_total": 1.2}),
        ({"min_weight": -0.2, "max_total": 1, "max_gross": 3}, {"min_total": -0.4}),
    ],
)  # fmt: skip
def test_more_assets_get_what_the_limits_implied(limits, added):
    own = FeasibleSet.from_limits("ab", limits)
    wider = FeasibleSet.from_limits(list("abcd"), limits).document
    assert without_more_exposure(wider, list("abcd"), own, Remarks()) == wider | added


def test_short_sales_that_would_add_up_are_refused():
    history = frame().assign(gold=np.random.default_rng(0).normal(0, 0.04, 120))
    with pytest.raises(InputError, match="max_gross"):
        backtest(history, constraints={"min_weight": -0.1, "max_total": 1})
