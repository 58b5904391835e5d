"""compare, rebalance, weights and trades from Python, and what their commands will not ignore."""

import json
import math
import signal
from dataclasses import replace

import pandas as pd
import pytest
from in_process import call

import samegrid_workflows as jobs
from lightning_modules import train
from samegrid import InputError, Problem, load_problem, load_run
from samegrid.jobs import progress
from samegrid.jobs.forecast import Forecast
from samegrid_cli import process
from samegrid_workflows.result import JobResult

QUICK = {"paths": 256, "calibration_paths": 64}
QUICK_WORDS = [f"verify.{key}={value}" for key, value in QUICK.items()]
COST = 0.005


def merton(**limits):
    market = {"rate": 0.02, "assets": ["stock"], "premium": [0.06], "volatility": [0.2]}
    investor = {"horizon": 1, "steps": 2, "risk_aversion": 3}
    return train(Problem.from_document(investor | {"market": market, "constraints": limits}))


@pytest.fixture(scope="module")
def traded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("traded") / "run"
    problem = replace(load_problem("one_asset_costs"), steps=2)
    train(problem, folder, {"dual": {"steps": 0}, "selection_paths": 16})
    (folder.parent / "mix.csv").write_text("stock\n0.6\n")
    return folder


def test_compare_brackets_mertons_loss_from_a_cap_and_prints_as_the_command(tmp_path):
    free, capped = merton(), merton(max_weight=0.2)
    found = jobs.compare(free, capped, tmp_path, settings=QUICK)
    lower, upper = found.table().loc["run 2", ["given_up_bp_lower", "given_up_bp_upper"]]
    assert lower <= 1e4 * 3 / 2 * 0.2**2 * (0.5 - 0.2) ** 2 <= upper < lower + 1
    assert (tmp_path / "compare.json").read_text() == found.to_json()
    with pytest.raises(InputError, match="never overwritten"):
        jobs.compare(free, capped, tmp_path)
    folders = [run.save(tmp_path / name).folder for run, name in ((free, "a"), (capped, "b"))]
    printed = call("compare", *folders, *QUICK_WORDS, "--out", tmp_path / "table.csv").stdout
    again = jobs.compare(*folders, settings=QUICK)
    assert printed == f"{again}\n" and "given up" in again._repr_html_()
    assert pd.read_csv(tmp_path / "table.csv")["given_up_bp_upper"][1] == pytest.approx(upper)


def test_rebalance_takes_a_dict_and_gives_the_commands_figures(traded):
    found = jobs.rebalance(load_run(traded), {"stock": 0.6}, rules="never", settings=QUICK)
    words = "--policy", traded.parent / "mix.csv", "--rebalance", "never", *QUICK_WORDS
    assert call("rebalance", traded, *words, "--json").stdout == found.to_json()
    assert found.table().loc["never", "turnover_per_year"] == pytest.approx(0.6 / (1 + COST * 0.6))


def test_both_forecast_about_the_work_that_they_do(traded, monkeypatch):
    expected, done = [], []
    monkeypatch.setattr(Forecast, "expect", lambda _, work: expected.append(work))
    monkeypatch.setattr(Forecast, "advance", lambda _, work, now: done.append(work))
    monkeypatch.setattr(progress._display, "refresh", lambda: None)
    for job in (
        lambda: jobs.compare(merton(), merton(max_weight=0.2), settings=QUICK),
        lambda: jobs.rebalance(traded, [0.6], rules="never", settings=QUICK),
    ):
        done.clear()
        job()
        assert abs(math.log(expected.pop() / sum(done))) < math.log(3)


def test_trades_are_a_frame_that_pays_for_itself_and_prints_as_the_command(traded, tmp_path):
    frame = jobs.trades(traded, pd.Series({"stock": 0.9}), 2e6, tmp_path)
    assert isinstance(frame, pd.DataFrame) and isinstance(frame, JobResult)
    holding, weight, trade, held, sale = frame.loc["stock"]
    assert (holding, held, sale) == (0.9, 1.8e6, 2e6 * trade) and sale < 0
    assert (held + sale) / (2e6 + COST * sale) == pytest.approx(weight)
    assert repr(frame) in call("weights", traded, "--holdings", "stock=0.9", "--wealth", 2e6).stdout
    assert json.loads(frame.to_json())["cost_in_money"] == pytest.approx(-COST * sale)
    assert pd.read_csv(tmp_path / "trades.csv")["trade"][0] == pytest.approx(trade)
    frame["lots"] = 1
    assert "lots" in repr(frame) and "lots" in frame.to_json()


def test_without_costs_the_trade_goes_to_mertons_weight():
    frame = jobs.trades(merton(), {"stock": 0.2})
    assert frame.loc["stock"].to_dict() == pytest.approx(
        {"holding": 0.2, "weight": 0.5, "trade": 0.3}
    )


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda run: jobs.trades(run, [70]), "more than all the wealth"),
        (lambda run: jobs.trades(run, {"stok": 0.1}), "Did you mean 'stock'"),
        (lambda run: jobs.trades(run, [0.1], wealth=-1), "wealth must be above 0"),
        (lambda run: jobs.weights(run, step=2), "step must be"),
        (lambda run: jobs.weights_grid(run, state=[0.1]), "must map predictors"),
        (lambda run: jobs.compare(run, load_run(run)), "named twice"),
        (lambda run: jobs.compare(run, 3), "a run or its folder"),
        (lambda run: jobs.rebalance(run, None), "needs a policy"),
        (lambda run: jobs.rebalance(merton(), [0.5]), "with costs"),
    ],
)
def test_python_gets_the_commands_checks(traded, job, message):
    with pytest.raises(InputError, match=message):
        job(traded)


def test_the_grid_honours_a_step_and_a_wealth(traded, tmp_path):
    flags = "--step", 1, "--wealth", 100, "--points", 3, "--grid", tmp_path / "grid.csv"
    call("weights", traded, *flags)
    grid = jobs.weights_grid(traded, 1, points=3, wealth=100)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "grid.csv"), grid)
    assert grid["step"].tolist() == [1] * 3
    assert grid["trade stock in money"].tolist() == (100 * grid["trade stock"]).tolist()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("verify RUN --policy MIX --rebalance quarterly --rebalance yearly", "do not combine"),
        ("stress RUN --policy MIX --policy other.csv", "--policy is given twice"),
        ("rebalance RUN --policy MIX tolerance.loss_bp=5", "gives no verdict"),
        ("compare RUN other tolerance.loss_bp=5", "gives no verdict"),
        ("compare RUN other wandb.mode=online", "no effect"),
        ("study merton tolerance.radius=0.1", "gives no verdict"),
        ("weights RUN --holdings stock=0.1 tolerance.loss_bp=5", "gives no verdict"),
        ("weights RUN --grid grid.csv --json", "no effect with --grid"),
        ("weights RUN --points 5", "no effect without --grid"),
        ("rebalance absent --policy MIX --out MIX/table.csv", "is not a folder"),
        ("compare absent other --out MIX", "never overwritten"),
    ],
)
def test_what_cannot_be_honoured_is_refused_first(traded, words, message):
    words = words.replace("RUN", str(traded)).replace("MIX", str(traded.parent / "mix.csv"))
    assert message in call(*words.split(), status=2).stderr


def test_what_changes_nothing_is_warned_of(traded, capsys):
    warned = call("weights", traded, "--wealth", 1, "--wealth", 2, "verify.paths=512").stderr
    assert "--wealth is given twice" in warned and "verify.paths=512 has no effect" in warned
    assert not call("weights", traded, "wandb.mode=off").stderr
    jobs.compare(merton(), merton(), settings=QUICK | {"states": 4, "baseline_paths": 0})
    assert "warning: verify.states=4 has no effect on compare" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("compare a b", "run the command again"),
        ("rebalance a --policy b --out c.csv", "run the command again"),
        ("stress a", "repeat the command to continue"),
        ("train absent --out kept", "with --out kept --resume"),
        ("train absent", "run the command again"),
    ],
)
def test_an_interrupted_command_advises_only_what_it_accepts(words, advice, monkeypatch, capfd):
    call(*words.split(), status=2)
    monkeypatch.setattr("os._exit", lambda status: None)
    process._stop(signal.SIGINT, None)
    assert advice in capfd.readouterr().err
