"""The user's rule is the one that is followed."""

import numpy as np
import pandas as pd
import pytest
import torch
from backtests import CASES, TWO, UNTRAINED, backtest, figures, frame, in_money, warned

import lightning_modules
import samegrid
from samegrid import InputError

GLIDE, DATED = CASES / "glide_path_restarts", CASES / "dated_weights"


def with_signals():
    random = np.random.default_rng(0)
    history = frame()
    for name in ("slow", "quick"):
        history[name] = pd.Series(random.normal(size=120)).ewm(alpha=0.3).mean().to_numpy()
    return history


def test_a_glide_path_runs_on_through_the_refits():
    result = backtest(problem=GLIDE / "problem.yaml", start="2012-01", policy=GLIDE / "glide.csv")
    assert len(result.record["refits"]) == 2
    assert figures(result, "glide")[0] == 6.37
    assert not warned(result, "past its horizon")


def test_time_and_wealth_run_from_the_start_and_past_the_horizon():
    def rule(time, wealth, predictors):
        return torch.stack([time / 10, (wealth / 1000).clamp(max=0.5)], 1)

    result = backtest(policy=rule, horizon=2, initial_wealth=100)
    weights, wealth = result.weights_of("rule"), (1 + result.returns["rule"]).cumprod()
    assert weights["stocks"].to_numpy() == pytest.approx(np.arange(60) / 120)
    assert weights["bonds"].to_numpy() == pytest.approx(wealth.shift(fill_value=1).to_numpy() / 10)
    assert warned(result, "from 2017-01 on rule is past its horizon of 2 years")


def test_a_table_that_counts_down_ends_at_the_horizon():
    stocks = backtest(policy=DATED / "by_age.csv").weights_of("by_age")["stocks"]
    assert stocks.tolist() == 24 * [0.8] + 24 * [0.6] + 12 * [0.4]


@pytest.mark.parametrize("form", [DATED / "weights.csv", frame(DATED / "weights.csv")[::-1]])
def test_weights_by_calendar_date(form):
    result = backtest(policy=form)
    assert figures(result, result.returns.columns[-1])[0] == 11.33


def test_a_dated_row_is_traded_at_the_first_prices_that_are_not_before_it():
    prices = (1 + frame()).cumprod().rename(lambda day: day.replace(day=15))
    dates = pd.to_datetime(["2014-12-15", "2016-03-31"])
    rows = pd.DataFrame({"stocks": [0.8, 0.1], "bonds": [0.2, 0.9]}, dates)
    result = backtest(prices, policy=rows, rebalance="never", kind="prices")
    targets = [[0.8, 0.2]] + 15 * [None] + [[0.1, 0.9]] + 43 * [None]  # at the prices of 15 April
    expected = in_money(frame()["2015":], targets)
    assert result.returns["dated weights"].to_numpy() == pytest.approx(expected)
    assert warned(result, "2016-03-31 is traded on 2016-04-15")


def test_a_band_on_a_calendar_is_checked_each_quarter():
    result = backtest(policy=[0.6, 0.4], rebalance="quarterly+band=2%")
    held, expected = np.array([0.6, 0.4]), []
    for month, returns in enumerate(frame()["2015":].to_numpy()):
        if month % 3 == 0 and abs(held[0] - 0.6) >= 0.02:
            held = np.array([0.6, 0.4])
        expected.append(held[0])
        held = held * (1 + returns) / (held @ (1 + returns))
    assert 1 < expected.count(0.6) < 20
    assert result.weights_of("fixed mix")["stocks"].tolist() == pytest.approx(expected)


def test_weights_are_not_held_before_their_date_in_silence():
    rows = frame(DATED / "weights.csv")
    with pytest.raises(InputError, match="no weights for the first trade, at the prices of 2013"):
        backtest(policy=rows, start="2014-01")
    assert warned(backtest(policy=rows[-1:]), "before its weights were known")


@pytest.mark.parametrize("start", ["2015-01", "2019-12"])
def test_a_trailing_stop_is_refused_for_its_memory(start, tmp_path):
    peak = 0.0

    def trailing(time, wealth, predictors):
        nonlocal peak
        peak = max(peak, float(wealth.max()))
        return torch.where(wealth < 0.85 * peak, 0.2, 1.0)[:, None]

    options = {"columns": "stocks", "policy": trailing, "folder": tmp_path / "out"}
    with pytest.raises(InputError, match="memory"):
        backtest(problem=CASES / "trailing_stop" / "problem.yaml", start=start, **options)
    assert not (tmp_path / "out").exists()


def test_a_memory_is_found_on_the_history_where_remote_states_fail():
    peak = 0.0

    def fragile(time, wealth, predictors):
        nonlocal peak
        assert len(time) == 1
        peak = max(peak, float(wealth))
        return torch.tensor([[float(wealth) / peak, 0.0]])

    with pytest.raises(InputError, match="memory"):
        backtest(policy=fragile)


def test_code_is_shown_the_problems_predictors_by_name():
    def rule(time, wealth, predictors):
        return torch.stack([predictors[:, 0].sigmoid(), 0 * time], 1)

    history = with_signals()
    problem = samegrid.fit(history.drop(columns="slow"), rate=0.02, predictors=["quick"], horizon=1)
    options = {"policy": rule, "start": "2019-01", "columns": "stocks,bonds"}
    result = backtest(history, problem, predictors=["slow", "quick"], **options)
    known = history["quick"].shift()["2019":].to_numpy()
    assert result.weights_of("rule")["stocks"].to_numpy() == pytest.approx(1 / (1 + np.exp(-known)))
    with pytest.raises(InputError, match="the problem's quick is not among the history's"):
        backtest(history, problem, predictors=["slow"], **options)


def test_a_run_is_matched_by_name_and_stays_at_its_last_date():
    history = with_signals()
    names = {"columns": ["bonds", "stocks"], "predictors": ["quick", "slow"]}
    problem = samegrid.fit(history[:"2018"], rate=0.02, horizon=0.5, risk_aversion=30, **names)
    run = lightning_modules.train(problem, recipe=UNTRAINED)
    result = backtest(history, start="2019-01", policy=run, predictors=["slow", "quick"], horizon=1)
    times, known = np.arange(12).clip(max=5) / 12, history[["quick", "slow"]].shift()["2019":]
    expected = samegrid.load_policy(run)(times, np.ones(12), known).numpy()
    assert result.weights_of("run")[["bonds", "stocks"]].to_numpy() == pytest.approx(expected)
    assert warned(result, "from 2019-07 on run is past its horizon")
    assert not warned(result, "future")


def test_a_run_that_saw_the_traded_months_is_warned_of(tmp_path):
    history = CASES / "policy_saw_the_future" / "history.csv"
    problem = samegrid.fit(history, rate=0.02)
    lightning_modules.train(problem, tmp_path / "run")
    result = backtest(history, problem, policy=tmp_path / "run")
    assert warned(result, "has seen the future", "2010-01 to 2019-12", "covers")
    undated = lightning_modules.train(samegrid.load_problem(TWO))
    assert warned(backtest(policy=undated), "does not record the dates")


def test_a_limit_that_breaks_at_a_later_refit_is_refused_first_with_its_date(tmp_path):
    history = frame()
    history.loc["2015":"2016", "stocks"] *= 3
    calm = np.log1p(history[:"2014"] @ [0.6, 0.4]).std() * 12**0.5
    limits = {"min_weight": 0, "max_total": 1, "max_volatility": 1.1 * calm}
    options = {"policy": [0.6, 0.4], "refit_years": 2, "folder": tmp_path / "out"}
    with pytest.raises(InputError, match=r"^in 2017-01, the policy fixed mix breaks .*volatility"):
        backtest(history, constraints=limits, **options)
    assert not (tmp_path / "out").exists()


def test_every_strategy_starts_from_the_problems_holdings():
    problem = CASES / "start_from_holdings" / "problem.yaml"
    result = backtest(problem=problem, policy=CASES / "mix.csv", rebalance="never", horizon=1 / 6,
                      refit_years=5)  # fmt: skip
    assert result.figures.loc["mix", ["turnover", "costs"]].tolist() == pytest.approx([0, 0])
    assert result.accounts["equal"].turnover[0] == pytest.approx(0.2, abs=1e-3)
