"""The backtest: no look-ahead, and books that an independent ledger agrees with."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import yaml

from samegrid.backtest.account import Account
from samegrid.backtest.performance import differences, performance
from samegrid_cli.main import main

QUICK = ["recipe.dual.steps=3", "recipe.dual.paths=16", "recipe.policy.steps=0"]
QUICK += ["recipe.selection_paths=16", "wandb.mode=off"]
FIRST = 96  # 2008-01
MARKET = {"rate": 0, "assets": ["b", "a"], "premium": [0.1, 0.1], "volatility": [0.2, 0.2]}
MARKET["correlation"] = [[1, 0], [0, 1]]
LIMITS = {"min_weight": 0, "max_weight": {"a": 0.8, "b": 0.6}, "max_total": 1}


def history():
    random, count = np.random.default_rng(0), FIRST + 30
    signal = np.zeros(count)
    for index in range(1, count):
        signal[index] = 0.9 * signal[index - 1] + random.normal(0, 0.1)
    returns = 0.007 + 0.01 * np.roll(signal, 1)[:, None] + random.normal(0, 0.05, (count, 2))
    frame = pd.DataFrame(returns, pd.date_range("2000-01", periods=count, freq="ME"), ["a", "b"])
    return frame.assign(signal=signal, bills=random.uniform(0.001, 0.003, count))


def backtest(folder, frame, *words, status=0, start="2008-01", **changes):
    folder.mkdir(exist_ok=True)
    frame.to_csv(folder / "history.csv", index_label="date")
    (folder / "mix.csv").write_text("a,b\n0.5,0.3\n")
    problem = {"horizon": 1.5, "steps": 18, "risk_aversion": 6, "market": MARKET}
    (folder / "p.yaml").write_text(yaml.safe_dump(problem | {"constraints": LIMITS} | changes))
    command = ["backtest", folder / "history.csv", "--kind", "returns", "--predictor", "signal"]
    command += ["--rate", "bills", "--rate-unit", "returns", "--problem", folder / "p.yaml"]
    command += ["--start", start, "--out", folder / "out", *QUICK, *words]
    assert main(list(map(str, command))) == status
    return folder / "out"


def table(out, name):
    return pd.read_csv(out / f"{name}.csv", index_col="date")


def ledger(frame, targets, costs, liquidate=False):
    """Simple returns from money amounts. ``targets(month, weights)`` gives None to hold."""
    amounts, cash, values = np.zeros(2), 1.0, [1.0]
    buy, sell = np.broadcast_to(costs, (2, 2))
    for month, (_, row) in enumerate(frame.iloc[FIRST:].iterrows()):
        if (target := targets(month, amounts / values[-1])) is not None:
            left = values[-1]
            for _ in range(20):
                trades = left * target - amounts
                left = values[-1] - buy @ trades.clip(min=0) + sell @ trades.clip(max=0)
            amounts, cash = left * target, left * (1 - target.sum())
        amounts, cash = amounts * (1 + row[["b", "a"]].to_numpy()), cash * (1 + row["bills"])
        values.append(amounts.sum() + cash)
    values[-1] -= liquidate * sell @ amounts
    return np.diff(values) / values[:-1]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("backtest")
    return backtest(folder, history(), "--policy", folder / "mix.csv", "--rebalance", "every=7")


def test_changing_the_future_leaves_the_past_weights_alone(finished, tmp_path):
    # The second fit is made just before the first changed month, so one month of leakage shows.
    changed, month = history(), 18
    changed.iloc[FIRST + month :, :3] *= -1.5
    changed.iloc[FIRST + month :, 3] *= 2
    before, after = table(finished, "weights"), table(backtest(tmp_path, changed), "weights")
    assert before.iloc[: month + 1].equals(after.iloc[: month + 1])
    assert (before.iloc[month + 1] - after.iloc[month + 1]).abs().max() > 1e-3


def test_the_returns_are_those_of_the_weights_and_the_rule(finished):
    weights, returns = table(finished, "weights"), table(finished, "returns")
    assert list(weights) == ["b", "a"]
    assert list(returns) == ["trained", "myopic", "equal", "fixed_mix", "mix"]
    assert (returns.index[0], returns.index[-1]) == ("2008-01-31", "2010-06-30")
    for name, targets in {
        "trained": lambda month, held: weights.iloc[month].to_numpy(),
        "equal": lambda month, held: np.array([0.5, 0.5]),
        "mix": lambda month, held: None if month % 7 else np.array([0.3, 0.5]),
    }.items():
        expected = ledger(history(), targets, np.zeros(2))
        assert returns[name].to_numpy() == pytest.approx(expected, abs=1e-12)


def test_costs_and_the_final_sale_are_paid(tmp_path):
    costs = {"proportional": {"a": 0.01, "b": 0.002}, "sell": {"a": 0.03}, "liquidate": True}
    words = ["--policy", tmp_path / "mix.csv", "--rebalance", "band=0.02", "recipe.dual.steps=0"]
    out, rates = backtest(tmp_path, history(), *words, costs=costs), [[0.002, 0.01], [0.002, 0.03]]
    weights, returns, mix = table(out, "weights"), table(out, "returns"), np.array([0.3, 0.5])
    for name, targets in {
        "trained": lambda month, held: weights.iloc[month].to_numpy(),
        "mix": lambda month, held: mix if np.abs(held - mix).max() >= 0.02 else None,
    }.items():
        expected = ledger(history(), targets, rates, liquidate=True)
        assert returns[name].to_numpy() == pytest.approx(expected, abs=1e-12)


def test_the_figures_follow_from_the_returns(finished):
    record = json.loads((finished / "backtest.json").read_text())
    returns = table(finished, "returns")["trained"]
    wealth, figures = (1 + returns).cumprod(), record["strategies"]["trained"]
    assert figures["return"] == pytest.approx(wealth.iloc[-1] ** (12 / 30) - 1)
    assert figures["volatility"] == pytest.approx(returns.std() * 12**0.5)
    assert figures["max_drawdown"] == pytest.approx((1 - wealth / wealth.cummax().clip(1)).max())
    equivalent = ((1 + returns) ** -5).mean() ** (-12 / 5) - 1
    assert figures["certainty_equivalent"] == pytest.approx(equivalent)
    assert record["trained_minus"]["equal"]["certainty_equivalent"]["standard_error"] > 0
    assert "not a certificate" in record["caveat"]
    assert (finished / "backtest.png").read_bytes().startswith(b"\x89PNG")


def test_the_standard_error_of_a_difference_is_that_of_the_paired_returns():
    random, count = np.random.default_rng(1), 4000
    common, apart = random.normal(0, 0.05, count), random.normal(0, 0.002, count)
    zeros = [0.0] * count
    accounts = {
        name: Account(np.zeros(1), [], list(np.expm1(logs)), zeros, zeros)
        for name, logs in (
            ("one", common - common.mean() + apart),
            ("other", common - common.mean()),
        )
    }
    error = differences(accounts, "one", 12, 3, 0)["other"]["return"]["standard_error"]
    # Blocks of 16 and 1,000 resamples leave a relative error of about 4%.
    assert error == pytest.approx(12 * 0.002 / math.sqrt(count), rel=0.16)


def test_ruin_loses_everything_and_gets_no_standard_error():
    zeros = [0.0] * 30
    accounts = {
        "ruined": Account(np.zeros(1), [], [0.01] * 15 + [-1.0] + [0.01] * 14, zeros, zeros),
        "safe": Account(np.zeros(1), [], [0.01] * 30, zeros, zeros),
    }
    figures = performance(accounts["ruined"], 12, 3)
    assert (figures["return"], figures["certainty_equivalent"]) == (-1, -1)
    assert math.isnan(differences(accounts, "ruined", 12, 3, 0)["safe"]["return"]["standard_error"])


@pytest.mark.parametrize(
    ("words", "changes", "message"),
    [
        ([], {"start": "2030-01"}, "nothing to trade"),
        ([], {"start": "2000-06"}, "too little history"),
        (["--refit-years", "0"], {}, "at least one month"),
        (["--rebalance", "never"], {}, "--policy"),
        (["--columns", "a"], {}, "names b, and the history's assets are a"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, capsys, words, changes, message):
    assert not backtest(tmp_path, history(), *words, status=2, **changes).exists()
    assert message in capsys.readouterr().err


def test_results_are_never_overwritten_and_an_interrupted_backtest_resumes(finished, capsys):
    folder, weights = finished.parent, table(finished, "weights")
    words = ["--policy", folder / "mix.csv", "--rebalance", "every=7", "--resume"]
    backtest(folder, history(), *words, status=2)
    assert "never overwritten" in capsys.readouterr().err
    for name in ("backtest.json", "weights.csv"):
        (finished / name).unlink()
    assert table(backtest(folder, history(), *words), "weights").equals(weights)
