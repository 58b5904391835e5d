"""Sweeps through Hydra's real launchers, and overrides that would be ignored."""

import csv
import os
import signal
import subprocess
import time

import pytest
from commands import SAMEGRID, TINY
from in_process import call

from samegrid.errors import InputError
from samegrid.runs.folder import RunFolder
from samegrid_cli.launch import launchers


def test_submitits_local_mode_runs_a_sweep_and_one_failure_leaves_the_rest(tmp_path):
    root = tmp_path / "résumé =1"  # which Hydra's grammar would refuse
    sweep = "-m", "problem.risk_aversion=0.5,2", "problem.steps=1", "wandb.mode=off"
    launcher = "hydra/launcher=submitit_local", "hydra.launcher.timeout_min=20"
    done = call("train", "merton", *sweep, *launcher, "--out", root, status=1)
    rows = list(csv.DictReader((root / "comparison.csv").read_text().splitlines()))
    assert [row["outcome"] for row in rows] == ["bad input", "done"]
    assert RunFolder(root / rows[1]["folder"]).frozen("policy").exists()
    assert str(root / ".submitit") in done.stderr
    assert any("risk_aversion must" in log.read_text() for log in root.glob(".submitit/*/*.err"))


def test_joblib_runs_side_by_side_and_its_runs_end_with_the_sweep(tmp_path):
    endless = *TINY, "recipe.dual.steps=1000000", "-m", "seed=1,2", "--out", str(tmp_path)
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    runs = [RunFolder(tmp_path / name) for name in ("0-seed=1", "1-seed=2")]
    sweep = subprocess.Popen(
        [SAMEGRID, "train", "two_asset", *endless, *launcher],
        stderr=subprocess.PIPE,
        start_new_session=True,
    )
    try:
        while not all(run.config.exists() for run in runs):
            assert sweep.poll() is None, sweep.stderr.read()
            time.sleep(0.02)
        sweep.terminate()
        sweep.communicate(timeout=60)  # every worker and run holds this pipe
    except BaseException:
        os.killpg(sweep.pid, signal.SIGKILL)
        raise
    assert [run.read_config()["seed"] for run in runs] == [1, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run merton hydra.run.dir=x", "--out"),
        ("run merton -m hydra.sweep.dir=x", "--out"),
        ("run merton -m hydra/sweeper=optunna", "Did you mean 'optuna'"),
        ("run merton -m hydra.sweeper.n_trials=3", "without hydra/sweeper=optuna"),
        ("run merton -m hydra/sweeper=optuna hydra.sweeper.direction=maximize", "minimises"),
        ("run merton -m hydra/sweeper=optuna hydra.sweeper.n_trials=1001", "the limit is"),
        ("run merton -m seed=interval(1,2)", "hydra/sweeper=optuna"),
        ("run merton -m --cfg job", "one run"),
        ("run merton -m --network absent.py:small", "no such file"),
        ("run merton --network small", "FILE.py:NAME"),
        ("study merton ++hydra.job.chdir=true", "no effect"),
        ("verify x hydra/launcher=joblib", "needs --multirun"),
        ("run merton -m hydra/launcher=jobilb", "Did you mean 'joblib'"),
        ("run merton -m hydra.launcher.n_jobs=2", "hydra/launcher=NAME"),
        ("run merton -m hydra/launcher=joblib hydra.launcher.backend=threading", "no effect"),
        ("run merton -m hydra/launcher=joblib hydra.launcher.n_jobs=1,2", "one value"),
        ("run merton -m hydra/launcher=joblib hydra.launcher.n_jobs=two", "n_jobs"),
        ("run merton -m hydra/launcher=submitit_local hydra.launcher.mem_gb=4", "no effect"),
        ("run merton -m hydra/launcher=submitit_slurm hydra.launcher.partiton=a", "'partition'"),
        ("weights x trainer.devices=2", "no effect"),
        ("weights x tolerance.loss_bp=1", "no effect"),
    ],
)
def test_what_would_be_ignored_is_refused(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert message in call(*arguments.split(), status=2).stderr
    assert not list(tmp_path.iterdir())


def test_a_missing_scheduler_or_plugin_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="needs sbatch"):
        launchers.Launcher.of(["hydra/launcher=submitit_slurm"])
    monkeypatch.setattr(launchers, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install hydra-submitit-launcher"):
        launchers.Launcher.of(["hydra/launcher=submitit_slurm"])
