"""``samegrid.fit`` and ``fit_history`` from Python, and fits to a leading slice of a sample."""

import doctest
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from checkout import ROOT
from histories import MONTHS, PRICE_RETURNS, PRICES, RETURNS, SIGNAL, assert_moments, quotes

from samegrid import InputError, load_problem
from samegrid.files.remarks import Remarks
from samegrid.history import FitRequest, api, fit, fit_history
from samegrid.history.fitting import fit_sample
from samegrid.history.sample import read_sample

HISTORY = RETURNS.assign(bills=0.002, dividend_yield=np.exp(SIGNAL - 6))
OPTIONS = {"rate": "bills", "rate_unit": "returns", "predictors": ["log(dividend_yield)"]}


def test_the_docstring_examples_run():
    result = doctest.testmod(api)
    assert result.attempted > 5 and not result.failed


def test_a_frame_gives_the_problem_that_its_file_does(tmp_path):
    HISTORY.to_csv(tmp_path / "history.csv")
    fit_history(str(tmp_path / "history.csv"), **OPTIONS).save(str(tmp_path / "fitted.yaml"))
    problem = fit(HISTORY, columns=["a", "b"], **OPTIONS)
    assert problem.sha256() == load_problem(tmp_path / "fitted.yaml").sha256()
    record = problem.estimation
    assert (record["source"], record["sample"]) == ("the DataFrame", "2010-02 to 2014-12")
    assert record["years"] == pytest.approx(59 / 12)
    assert record["predictor_means"] == pytest.approx([SIGNAL[:-1].mean() - 6])
    assert record["predictor_covariance"][0] == pytest.approx([SIGNAL[:-1].var(ddof=0)])


FRAMES = {
    "periods": RETURNS.to_period("M"),
    "date column": RETURNS.reset_index(),
    "filtered rows": RETURNS.reset_index().set_axis(range(5000, 5120, 2)),
    "text dates": RETURNS.set_axis(MONTHS.strftime("%d/%m/%Y")),
    "whole-number dates": RETURNS.set_axis(MONTHS.strftime("%Y%m").astype(int)).rename_axis(None),
    "date objects": RETURNS.set_axis(MONTHS.date),
    "time zone": RETURNS.tz_localize("Asia/Tokyo"),
    "nullable": RETURNS.convert_dtypes(),
    "float32": RETURNS.astype("float32"),
    "dates across": RETURNS.T,
    "long": RETURNS.rename_axis(columns="ticker").stack().rename("return"),
    "numbered columns": RETURNS.set_axis([0, 1], axis=1),
    "currencies": RETURNS.set_axis(["USD", "EUR"], axis=1),
}


@pytest.mark.parametrize("how", FRAMES)
def test_frames_however_they_are_indexed(how):
    market = fit_history(FRAMES[how], rate=0.03).document["market"]
    assert_moments(market, RETURNS, np.expm1(0.03 / 12))


def test_quotes_a_series_and_a_side_frame():
    assert_moments(fit_history(quotes(), rate=0).document["market"], PRICE_RETURNS)
    assert fit(PRICES.a, rate=np.float32(0)).market.assets == ("a",)
    bills = pd.Series(0.002, MONTHS, name="Rfree")
    fitted = fit_history(FitRequest(RETURNS, side=bills, first=MONTHS[12], last=2013))
    assert_moments(fitted.document["market"], RETURNS["2011":"2013"], 0.002)


def test_the_investor_is_stated_or_a_default():
    problem = fit(RETURNS, rate=0.0, horizon=2, risk_aversion=3, constraints={"max_weight": 0.4})
    assert (problem.horizon, problem.steps, problem.risk_aversion) == (2, 24, 3)
    assert problem.constraints.names == ("a.max", "b.max")
    caps = {"max_weight": pd.Series({"b": 0.1, "a": 0.2})}
    assert fit(RETURNS, rate=0.0, constraints=caps).constraints.limits.tolist() == [0.2, 0.1]
    assert fit(RETURNS, rate=0.0, constraints={}).constraints.names == ()
    with pytest.warns(UserWarning, match="no `rate` was given"):
        problem = fit(RETURNS)
    assert problem.constraints.names == ("a.min", "b.min", "total.max")
    assert "the rate is 0" in problem.estimation["warnings"][0]


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        (RETURNS, {"rate": 4}, "`rate` is an annual decimal"),
        (RETURNS, {"rate": float("nan")}, "`rate`"),
        (RETURNS, {"rate": RETURNS.a}, "as `side`"),
        (RETURNS, {"kind": "price"}, "`kind` must be one of prices"),
        (RETURNS, {"every": "M"}, "`every` must be one of day"),
        (RETURNS, {"date_order": "dym"}, "`date_order` must be one of"),
        (RETURNS, {"colums": ["a"]}, "Did you mean 'columns'"),
        (RETURNS, {"columns": ["aa"]}, "no column 'aa' in the DataFrame"),
        (RETURNS, {"columns": []}, "no asset"),
        (RETURNS, {"columns": 3}, "list of names"),
        (RETURNS, {"first": "2010-13"}, "`first` must be a month"),
        (RETURNS, {"shrink": "yes"}, "True or False"),
        (RETURNS, {"rate": 0, "risk_aversion": 0.5}, "risk_aversion must be"),
        (RETURNS.assign(b=RETURNS.b.mask(MONTHS[4] == MONTHS, np.inf)), {}, "row 4, column b"),
        (RETURNS.reset_index(drop=True), {}, "no column of dates"),
        (RETURNS[:0], {}, "no column of dates"),
        (RETURNS.to_numpy(), {}, "path or a pandas DataFrame"),
        ("absent.csv", {}, "cannot read absent.csv"),
    ],
)
def test_python_gets_the_checks_of_the_command_line(history, options, message):
    with pytest.raises(InputError, match=message):
        fit(history, **options)


@pytest.mark.parametrize("shrink", [False, True])
def test_a_leading_slice_is_fitted_as_if_the_file_ended_there(shrink):
    request = FitRequest(HISTORY, shrink=shrink, **OPTIONS)
    sample = read_sample(request, Remarks())
    assert sample.ends.equals(MONTHS[1:])
    ended = fit_history(replace(request, file=HISTORY[:41])).document
    assert fit_sample(sample.head(40), shrink).document == ended
    with pytest.raises(InputError, match="too little history: 9 months"):
        fit_sample(sample.head(9), shrink)


def test_the_examples_in_the_manual_run(tmp_path, monkeypatch, capsys):
    root = ROOT
    page = (root / "docs" / "fitting.md").read_text(encoding="utf-8")
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL))
    monkeypatch.chdir(root)
    with warnings.catch_warnings(action="error", category=UserWarning):
        exec(blocks["python"], scope := {})
    assert scope["problem"].market.predictors == ("log_dividend_yield",)
    assert "Shrunk: the correlations" in capsys.readouterr().out
    (tmp_path / "views.csv").write_text(blocks["csv"])
    market = fit_history(tmp_path / "views.csv").document["market"]
    assert market["premium"] == pytest.approx([0.037 + 0.16**2 / 2, 0.014 + 0.05**2 / 2])
    assert market["correlation"][0] == [1, 0.1]
