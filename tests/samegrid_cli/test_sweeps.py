"""Own networks on the command line, Optuna's search, and how runs share a machine."""

import csv
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from in_process import call
from wandb_records import of_type, records_in

from samegrid import load_run
from samegrid.runs.frozen import weights_sha256
from samegrid_cli.launch.sweep_run import GpuSharing, SweepRun, Task

SHORT = "problem.steps=3", "recipe.dual.steps=6", "recipe.policy.steps=0", "recipe.dual.paths=32"


@pytest.fixture
def nets(tmp_path):
    (file := tmp_path / "nets.py").write_text(
        "from torch import nn\n"
        "def small(): return nn.Sequential(nn.LazyLinear(4), nn.Tanh())\n"
        "def large(): return nn.Sequential(nn.LazyLinear(9), nn.GELU())\n"
        "def wrong(): return nn.Linear(99, 2)\n"
    )
    return file


def test_optuna_compares_networks_in_one_wandb_group_and_names_the_least_residual(nets, tmp_path):
    root = tmp_path / "sweep"
    search = "hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "wandb.tags=[mine]"
    call(
        "train",
        "two_asset",
        *SHORT,
        "-m",
        *search,
        "--network",
        f"{nets}:small,large",
        "--out",
        root,
    )
    rows = list(csv.DictReader((root / "comparison.csv").read_text().splitlines()))
    groups, residuals = set(), []
    for row in rows:
        run, name = load_run(root / row["folder"]), row["overrides"].rpartition(":")[2]
        assert run.dual.body.features == {"small": 4, "large": 9}[name]
        residuals.append(min(score for _, score in run.curves["dual"]["scores"]))
        assert float(row["held_out_residual"]) == residuals[-1]
        record = of_type(records_in(run.folder)["train"], "run")[0]
        assert record["display_name"] == f"network=nets.py:{name}-train"
        assert set(record["tags"]) == {"mine", f"nets.py:{name}", "two_asset"}
        groups.add(record["run_group"])
    assert len(set(residuals)) == 2 and len(groups) == 1
    best = yaml.safe_load((root / "optimization_results.yaml").read_text())
    assert best["best_value"] == min(residuals)

    # The seed fixes the network's first weights, and a run resumes only with its own network.
    again = "train", "two_asset", *SHORT, "wandb.mode=off", "--out", tmp_path / "again"
    call(*again, "--network", f"{nets}:{name}")
    assert weights_sha256(load_run(tmp_path / "again").dual) == weights_sha256(run.dual)
    assert "another run: network" in call(*again, "--resume", status=2).stderr


@pytest.mark.parametrize(
    ("name", "message"),
    [("wrong", "must map a float64 tensor"), ("smal", "'small'"), ("small,large", "--multirun")],
)
def test_a_refused_network_leaves_no_folder(nets, tmp_path, name, message):
    flags = "--network", f"{nets}:{name}", "--out", tmp_path / "run"
    assert message in call("train", "two_asset", *SHORT, *flags, status=2).stderr
    assert not (tmp_path / "run").exists()


def test_cfg_prints_the_settings_and_the_problem_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = call("run", "one_asset_costs", "--cfg", "job", "seed=7", "problem.risk_aversion=6")
    settings = yaml.safe_load(done.stdout)
    assert (settings["seed"], settings["problem"]["risk_aversion"]) == (7, 6)
    assert settings["recipe"]["policy"]["steps"] == 0  # the default with costs
    assert not list(tmp_path.iterdir())


def test_runs_side_by_side_take_the_gpus_in_turn(tmp_path):
    sharing = GpuSharing(["4", "5", "6"], None, tmp_path)

    def claim(held, *argv):
        run = SweepRun(list(argv), Path(), "")
        return held.enter_context(sharing.claimed(run))["CUDA_VISIBLE_DEVICES"]

    with ExitStack() as held, ExitStack() as brief:
        assert [claim(held), claim(brief), claim(held)] == ["4", "5", "6"]
        brief.close()
        assert [claim(held), claim(held, "trainer.devices=2")] == ["5", "4,5"]


@pytest.mark.parametrize(("outlasts", "status"), [(True, 0), (False, 128 + signal.SIGTERM)])
def test_a_preempted_run_is_resumed_by_a_worker_that_outlasts_the_signal(
    tmp_path, outlasts, status
):
    statuses = iter([128 + signal.SIGTERM, 0])

    def start(variables):
        return subprocess.Popen([sys.executable, "-S", "-c", f"raise SystemExit({next(statuses)})"])

    task = Task([SimpleNamespace(start=start, folder=tmp_path)], tmp_path, {}, None, None, outlasts)
    task(SimpleNamespace(run=0))
    assert task.status(0) == status
