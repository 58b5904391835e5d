"""A run folder holds one problem, and its policy answers only inside that problem."""

import shutil

import pytest
import yaml
from checkout import TESTS
from commands import files_in
from in_process import call
from markets import bundled

from lightning_modules import train
from samegrid import InputError, load_policy, load_run

WITH_COSTS = TESTS / "format_1_costs"


@pytest.fixture
def run(tmp_path):
    return train(bundled("merton", steps=2), tmp_path / "run").folder


def edit(run, **changes):
    content = yaml.safe_load((run / "problem.yaml").read_text()) | changes
    (run / "problem.yaml").write_text("# my notes\n" + yaml.safe_dump(content))


@pytest.mark.parametrize(
    "words",
    [
        "weights RUN",
        "verify RUN wandb.mode=off",
        "stress RUN --years 30 wandb.mode=off",
        "rebalance RUN --policy mix.csv",
        "compare RUN OTHER",
        "verify OTHER --policy RUN wandb.mode=off",
        "train RUN/problem.yaml --out RUN --resume wandb.mode=off",
    ],
)
def test_every_command_refuses_an_edited_problem(run, words):
    other = shutil.copytree(run, run.with_name("other"))
    edit(run, risk_aversion=9)
    words = words.replace("RUN", str(run)).replace("OTHER", str(other))
    refusal = call(*words.split(), status=2).stderr
    assert "problem.yaml was edited" in refusal and "9.0 in the file" in refusal


def test_another_spelling_of_the_problem_is_no_edit_and_a_new_record_is_warned_of(run, capsys):
    edit(run, steps="2")
    assert load_run(run).problem.steps == 2 and not capsys.readouterr().err
    edit(run, estimation={"years": 10})
    load_run(run)
    assert "estimation record" in capsys.readouterr().err


@pytest.mark.parametrize(
    "names", [["curves.json"], ["config.yaml", "curves.json"], ["checkpoints/best.ckpt"]]
)
def test_training_leaves_a_folder_of_other_files_alone(tmp_path, names):
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("seed: 0")
    before = files_in(tmp_path)
    with pytest.raises(InputError, match="holds other files"):
        train(bundled("merton"), tmp_path)
    call("train", "merton", "--out", tmp_path, "--resume", status=2)
    assert files_in(tmp_path) == before


def test_a_sweep_is_not_resumed_into_a_folder_of_other_files(tmp_path):
    (tmp_path / "comparison.csv").write_text("mine")
    call("train", "merton", "-m", "seed=1,2", "--out", tmp_path, "--resume", status=2)
    assert (tmp_path / "comparison.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("holdings", 70.0, "0.6 for 60%"),
        ("holdings", -5.0, "are short"),
        ("holdings", float("nan"), "holdings must be finite"),
        ("wealth", 0.0, "above 0"),
        ("time", 2030.0, "years from today"),
        ("time", -0.1, "years from today"),
    ],
)
def test_a_loaded_policy_refuses_a_state_outside_its_problem(name, value, message):
    market = load_run(WITH_COSTS).problem.market
    held = [0.1] * len(market.assets)
    state = {"time": [0.0] * 2, "wealth": [1.0] * 2, "predictors": [list(market.start)] * 2}
    state["holdings"], policy = [held, held], load_policy(WITH_COSTS)
    assert policy(**state).isfinite().all()
    state[name][1] = [value, *held[1:]] if name == "holdings" else value
    with pytest.raises(InputError, match=message):
        policy(**state)
