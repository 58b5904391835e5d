"""A life replayed from every start, against accounts kept independently in money."""

import json

import numpy as np
import pytest
from backtests import HISTORY, MIX, backtest, frame, warned
from in_process import call

from samegrid import InputError, Problem

WEALTH, PENSION, WEIGHTS = 1e5, 5e3, np.array([0.6, 0.4])


def retiree(**keys):
    stated = {"horizon": 4, "steps": 4, "constraints": {"min_weight": 0, "max_total": 1}} | keys
    return Problem.from_moments(
        {"stocks": 0.05, "bonds": 0.01}, [[0.03, 0], [0, 0.003]], rate=0.02, risk_aversion=3,
        age=65, initial_wealth=WEALTH,
        cash_flows={"pension": {"amount": PENSION}}, spending={}, **stated,
    )  # fmt: skip


def replayed(history=HISTORY, problem=None, **options):
    own = {"start": "2014-01", "policy": list(WEIGHTS), "spending": "fixed=31%"}
    return backtest(history, problem or retiree(), **own | options)


def lived_in_money(returns):
    """Spending and final wealth for a fixed draw, with weights left alone for twelve months."""
    wealth, spending = WEALTH, []
    for year in returns.to_numpy()[:48].reshape(4, 12, 2):
        spending.append(PENSION + min(0.31 * WEALTH, wealth))
        wealth = (wealth + PENSION - spending[-1]) * (WEIGHTS @ (1 + year).prod(axis=0))
    return spending, wealth


@pytest.fixture(scope="module")
def result():
    return replayed()


def test_every_start_that_leaves_a_whole_life_is_lived(result):
    history, name = frame()["2014":], result.spending.columns[-1]
    lives = [lived_in_money(history[start:]) for start in range(len(history) - 47)]
    spending, final = map(np.array, zip(*lives, strict=True))
    assert result.record["starts"] == 25 == len(lives)
    assert result.spending[name].to_numpy() == pytest.approx(spending.ravel())
    assert result.wealth[name].xs(69, level="age").to_numpy() == pytest.approx(final)
    figures = result.figures.loc[name]
    assert figures["certainty_equivalent"] == pytest.approx(np.mean(spending**-2.0) ** -0.5)
    assert figures["worst_life"] == pytest.approx(np.mean(spending**-2.0, axis=1).max() ** -0.5)
    assert figures["lowest_spending"] == pytest.approx(spending.min())
    assert 0 < figures["deep_cut"] == np.mean(spending.min(axis=1) < 0.75 * 36_000) < 1
    assert "only 1.5 separate" in str(result)
    assert warned(result, "inflation")


def test_no_decision_depends_on_later_returns(result):
    changed = frame()
    changed["2016":] = changed["2016":][::-1].to_numpy()
    other = replayed(changed)
    starts, ages = (result.spending.index.get_level_values(level) for level in range(2))
    known = starts.year + starts.month / 12 + ages - 65 < 2016.01
    assert result.spending[known].equals(other.spending[known])
    assert result.weights[known].equals(other.weights[known])
    assert (result.spending["trained"] != other.spending["trained"])[~known].mean() > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2016-02"}, "2016-01 at the latest"),
        ({"problem": retiree(steps=5)}, "9.6 months"),
        ({"rebalance": "never"}, "Leave `rebalance`"),
        ({"policy": [0.9, 0.4]}, r"total\.max"),
        ({"problem": HISTORY.with_name("two.yaml")}, "needs a problem with spending"),
    ],
)
def test_what_cannot_be_replayed_is_refused_before_anything_is_written(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        replayed(folder=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_command_needs_no_start_and_writes_its_files(tmp_path):
    (tmp_path / "life.yaml").write_text(json.dumps(retiree().document()))
    out = tmp_path / "out"
    done = call(
        "backtest", HISTORY, "--rate", "0.02", "--problem", tmp_path / "life.yaml", "--out", out,
        "--policy", MIX, "--spending", "percent=5%", "recipe.dual.steps=0", "wandb.mode=off",
        "recipe.selection_paths=16",
    )  # fmt: skip
    record = json.loads((out / "backtest.json").read_text())
    assert (record["first"], record["last_start"]) == ("2013-01", "2016-01")
    assert "percent=5%" in done.stdout
    assert len((out / "spending.csv").read_text().splitlines()) == 1 + 37 * 4
    assert (out / "backtest.png").read_bytes().startswith(b"\x89PNG")
