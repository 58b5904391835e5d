"""Look-ahead through a moving rate, and what a life's backtest could leave out."""

import numpy as np
import pandas as pd
import pytest

from samegrid import InputError, Problem
from samegrid.files.remarks import Remarks
from samegrid.history.api import request_for
from samegrid.history.sample import read_sample
from samegrid_workflows.backtesting.plan import plan_backtest
from samegrid_workflows.setup.problem_argument import ProblemArgument

DRAWS = np.random.default_rng(0).normal(size=(3, 360))
MONTHS = pd.DataFrame(
    {"stocks": 0.007 + 0.04 * DRAWS[0], "bonds": 0.003 + 0.01 * DRAWS[1]},
    pd.date_range("1980-01-31", periods=360, freq="ME"),
)
BILLS = MONTHS.assign(bills=0.003 + 0.0002 * DRAWS[2])
MOVING = {"rate": "bills", "rate_unit": "returns", "moving_rate": True}


def yearly(returns):
    return (1 + returns).resample("YE").prod() - 1


def planned(history, limits=None, **options):
    problem = Problem.from_moments(
        {"stocks": 0.05}, [[0.03]], rate=0.02, risk_aversion=3, age=65, horizon=4, steps=4,
        initial_wealth=1e5, spending={}, constraints=limits or {"min_weight": 0, "max_total": 1},
    )  # fmt: skip
    given = ProblemArgument("life", problem.document(), [])
    return plan_backtest(request_for(history, rate=0.02, **options), given, "1998-01", 50)


def test_a_years_bill_return_is_no_predictor_of_that_year():
    for history, side in ((yearly(BILLS), {}), (MONTHS, {"side": yearly(BILLS)[["bills"]]})):
        with pytest.raises(InputError, match="over a year is not known"):
            read_sample(request_for(history, **side, **MOVING), Remarks())


def test_a_bill_fund_that_moves_with_bonds_is_warned_of():
    for history, ahead in ((BILLS, False), (MONTHS.assign(bills=0.003 + 2e-4 * DRAWS[1]), True)):
        read_sample(request_for(history, **MOVING), remarks := Remarks())
        assert any("looks ahead" in warning for warning in remarks.warnings) == ahead


def test_a_years_inflation_is_known_only_at_its_end():
    logs = pd.Series(0.03 + 0.01 * DRAWS[0, :30], yearly(MONTHS).index)
    side = pd.DataFrame({"cpi": 100 * np.exp(logs.cumsum())})
    sample = read_sample(request_for(BILLS, side=side, inflation="cpi", **MOVING), Remarks())
    for month in ("1990-01", "1990-07", "1990-12"):
        known = 12 * np.log1p(BILLS.bills[month].item()) - logs["1989"].item()
        assert sample.lagged[sample.labels.index(month), 0] == pytest.approx(known)


def test_a_gap_that_no_life_would_cross_is_refused():
    prices = 100 * (1 + yearly(MONTHS)).cumprod()
    prices.loc["2003", "stocks"] = np.nan
    with pytest.raises(InputError, match="missing as 2004 starts"):
        planned(prices)


def test_no_life_ends_at_an_old_price():
    prices = 100 * (1 + MONTHS).cumprod()
    prices.loc["2003-06", "stocks"] = np.nan
    plan = planned(prices)
    starts = {plan.sample.labels[start] for start in plan.starts}
    assert "1999-07" not in starts and {"1999-06", "1999-08"} <= starts


def test_a_later_cap_on_one_asset_caps_the_total_of_several():
    limits = {"min_weight": 0, "max_weight": 0.8, "changes": {67: {"max_weight": 0.3}}}
    found = planned(MONTHS, limits).legs[0].document["constraints"]
    assert [part["max_total"] for part in (found, *found["changes"].values())] == [0.8, 0.3]


def test_views_are_hindsight_in_a_life_too(tmp_path):
    (views := tmp_path / "views.csv").write_text("asset,premium,uncertainty\nstocks,0.04,0.01\n")
    assert any("hindsight" in text for text in planned(MONTHS, views=views).remarks.warnings)
