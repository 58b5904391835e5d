"""The Python job gives what the command gives, with the same checks."""

import json

import numpy as np
import pandas as pd
import pytest
from backtests import HISTORY, MIX, TWO, backtest, frame
from in_process import call

import samegrid
import samegrid_workflows as jobs
from samegrid import InputError
from samegrid.jobs import progress
from samegrid.jobs.forecast import Forecast

COMMAND = ["backtest", HISTORY, "--problem", TWO, "--start", "2015-01", "--rate", "0.02"]


def test_the_job_gives_the_commands_files_and_summary(tmp_path):
    printed = call(*COMMAND, "--policy", MIX, "--out", tmp_path / "a", "wandb.mode=off").stdout
    result = backtest(policy=MIX, folder=tmp_path / "b", recipe=None)
    assert printed.startswith(str(result))
    for name in ("returns.csv", "weights.csv", "backtest.json"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()
    assert json.loads(result.to_json()) == json.loads((tmp_path / "a/backtest.json").read_text())
    assert frame(tmp_path / "a/returns.csv").to_numpy() == pytest.approx(result.returns.to_numpy())
    assert result.returns.index.equals(frame()["2015":].index)
    assert "<pre>" in result._repr_html_()


def test_objects_serve_for_files_and_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mix, problem = {"bonds": 0.4, "stocks": 0.6}, samegrid.load_problem(TWO)
    with pytest.warns(UserWarning, match="no `rate` was given"):
        result = jobs.backtest(frame(), problem, start=pd.Timestamp("2015-01-01"), policy=mix)
    expected = (frame()["2015":] @ [0.6, 0.4]).to_numpy()
    assert result.returns["fixed mix"].to_numpy() == pytest.approx(expected)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2030-01"}, "`start` 2030-01 leaves nothing to trade"),
        ({"start": None}, "needs `start`"),
        ({"rebalance": "never"}, "Give it with `policy`"),
        ({"refit_years": "soon"}, "refit_years must be a number"),
        ({"predictor": "x"}, "Did you mean 'predictors'"),
        ({"problem": 3}, "problem must be a Problem"),
        ({"problem": "retiree"}, "a life of 40 years, and a fit before it, do not fit"),
        ({"heading": "x"}, "not for a history"),
        ({"folder": TWO.parent}, "never overwritten. Choose another `folder`"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        backtest(**options)


def test_the_folder_is_checked_before_anything_is_read():
    words = ["backtest", "absent.csv", "--problem", "absent.yaml", "--start", "2015-01"]
    assert "cannot write in" in call(*words, "--out", TWO / "out", status=2).stderr


def test_an_override_of_the_replaced_market_is_warned_of(tmp_path):
    words = ["backtest", HISTORY, "problem.market.rate=0.05", *COMMAND[2:], "--start", "2030-01"]
    done = call(*words, "--out", tmp_path / "out", status=2)
    assert "problem.market.rate=0.05 has no effect on backtest" in done.stderr


@pytest.mark.parametrize("options", [{"predictors": "signal"}, {"costs": {"proportional": 0.01}}])
def test_the_forecast_expects_the_work_that_is_done(monkeypatch, options):
    forecast = Forecast(0.0)
    monkeypatch.setattr(progress, "Forecast", lambda _: forecast)
    history = frame().assign(signal=np.random.default_rng(0).normal(0, 0.03, 120))
    recipe = {"dual": {"steps": 6, "paths": 32}, "policy": {"steps": 0}, "selection_paths": 32}
    backtest(history, start="2019-01", horizon=0.5, recipe=recipe, **options)
    assert forecast.done == pytest.approx(forecast.total, rel=0.3)
