"""When a job takes all cores, and what its forecast counts."""

import json
import os

import pytest
import torch
from commands import TINY
from in_process import call

from conf import bundled_problems
from samegrid.jobs import progress
from samegrid.jobs.forecast import Forecast
from samegrid.model.problem_file import check_problem
from samegrid.model.synthetic import synthetic_problem
from samegrid.runs.defaults import defaults_for
from samegrid.runs.folder import RunFolder
from samegrid_cli import launch
from samegrid_workflows.setup import machine
from samegrid_workflows.setup.config import compose_config
from samegrid_workflows.setup.inputs import read_inputs
from samegrid_workflows.setup.workload import Workload

LARGE = synthetic_problem(200, 5)


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(machine, "cores", lambda: 4)
    monkeypatch.setattr(machine, "memory_bytes", lambda: 2**36)
    monkeypatch.setattr(machine, "has_gpu", lambda: False)


def devices(*overrides, inputs=()):
    config = compose_config(overrides, defaults_for(LARGE))
    return Workload.of(LARGE, config).hardware(trains=True, inputs=inputs).devices or 1


@pytest.mark.parametrize("name", ["merton", "one_asset", "us_industries", "us_stocks_costs"])
def test_a_small_problem_stays_in_one_process(name):
    given, config = read_inputs(str(bundled_problems()[name]), [])
    assert Workload.of(given.document, config).hardware(trains=True) == config.trainer


def test_a_large_problem_takes_the_cores_that_memory_allows(monkeypatch):
    assert devices() == 4
    monkeypatch.setattr(machine, "memory_bytes", lambda: 4 * 2**30)
    assert devices() == 2


def test_the_users_choices_a_gpu_and_a_pipe_come_first(monkeypatch, tmp_path):
    assert [devices(f"trainer.devices={count}") for count in (1, 3)] == [1, 3]
    os.mkfifo(tmp_path / "pipe")
    assert devices(inputs=[str(tmp_path / "pipe")]) == 1
    monkeypatch.setattr(machine, "has_gpu", lambda: True)
    assert (devices(), devices("trainer.accelerator=cpu")) == (1, 4)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert devices("trainer.accelerator=cpu") == 1


@pytest.mark.parametrize(
    ("name", "overrides", "threads"),
    [
        ("one_asset", [], [1]),
        ("one_asset", ["trainer.devices=1"], []),
        ("one_asset", ["verify.paths=10000000"], []),
        ("fifty_assets_costs", [], []),
    ],
)
def test_only_a_small_job_left_to_us_keeps_to_one_thread(monkeypatch, name, overrides, threads):
    asked = []
    monkeypatch.setattr(torch, "set_num_threads", asked.append)
    given, config = read_inputs(str(bundled_problems()[name]), overrides)
    Workload.of(given.document, config).spare_threads(trains=True)
    assert asked == threads


def test_sized_defaults_lie_under_the_users_settings():
    defaults = {"verify": {"paths": 8192, "states": 32}, "recipe": {"dates": 120}}
    config = compose_config(["verify.paths=999", "recipe=paper"], defaults)
    assert (config.verify.paths, config.verify.states, config.recipe.dates) == (999, 32, None)


def test_a_stored_run_has_the_size_of_its_problem(tmp_path):
    config, run = compose_config([]), RunFolder(tmp_path)
    assert Workload.of_run(run, config).verifying() == 0
    run.claim(check_problem(synthetic_problem(7, 1)).document, {})
    stored = Workload.of_run(run, config, certificates=64)
    assert (stored.dates, stored.assets, stored.hardware(trains=False).devices) == (30, 7, 4)


def test_the_command_starts_those_ranks(monkeypatch, tmp_path):
    (tmp_path / "long.yaml").write_text(json.dumps(synthetic_problem(50, 2) | {"steps": 2520}))
    started = []
    monkeypatch.setattr(launch, "run_ranks", lambda argv, count: started.append(count) or 0)
    call("run", tmp_path / "long.yaml")
    assert started == [4]


def test_the_forecast_of_a_life_counts_its_rounds_and_its_one_state(monkeypatch, tmp_path):
    forecast = Forecast(0.0)
    monkeypatch.setattr(progress, "Forecast", lambda started: forecast)
    sizes = ["problem.horizon=3", "problem.steps=3", "recipe.dual.steps=80", "verify.paths=1024"]
    call("run", "retiree", *sizes, "wandb.mode=off", "--out", tmp_path)
    given, config = read_inputs("retiree", sizes)
    planned = Workload.of(given.document, config)
    assert forecast.done == pytest.approx(planned.training() + planned.verifying(), rel=0.15)
    assert Workload.of_run(RunFolder(tmp_path), config).verifying() == planned.verifying()


def test_the_forecast_counts_the_work_that_a_run_then_does(monkeypatch, tmp_path):
    forecast = Forecast(0.0)
    monkeypatch.setattr(progress, "Forecast", lambda started: forecast)
    call("run", "two_asset", *TINY, "--out", tmp_path)
    given, config = read_inputs("two_asset", TINY)
    planned = Workload.of(given.document, config)
    assert forecast.done == pytest.approx(planned.training() + planned.verifying(), rel=0.3)
