"""The real W&B client, offline."""

import json
import socket
import sys
from pathlib import Path

import pytest
import yaml
from commands import QUICK_VERIFY, certificate_in
from in_process import call
from wandb_records import of_type, records_in

import conf
from samegrid_workflows.setup.config import compose_config


@pytest.fixture(scope="module")
def records(tiny_run):
    return records_in(tiny_run)


def test_training_and_verifying_are_two_jobs_of_one_group_with_the_resolved_config(records):
    train, check = (of_type(records[job], "run")[0] for job in ("train", "verify"))
    assert train["run_group"] == check["run_group"]
    for run in (train, check):
        assert run["config"]["update"]["recipe"]["dual"]["steps"] == 30
        assert run["config"]["update"]["problem"]["steps"] == 6


def test_the_curves_are_logged_on_their_own_axes(records, tiny_run):
    history = [record["item"] for record in of_type(records["train"], "history")]
    axes = {m.get("glob_name"): m.get("step_metric") for m in of_type(records["train"], "metric")}
    for role, curve in json.loads((tiny_run / "curves.json").read_text()).items():
        logged = [
            [item[f"{role}/step"], item[f"{role}/residual"]]
            for item in history
            if f"{role}/residual" in item
        ]
        assert logged == curve["scores"]
        assert [item[f"{role}/loss"] for item in history if f"{role}/loss" in item] == curve["loss"]
        assert axes[f"{role}/*"] == f"{role}/step"


def test_the_certificate_is_a_summary_tables_and_an_artifact(records, tiny_run):
    summary, certificate = {}, certificate_in(tiny_run)
    for record in of_type(records["verify"], "summary"):
        summary |= record["update"]
    sweep = yaml.safe_load((Path(conf.__file__).parent / "sweep.yaml").read_text())
    assert summary[sweep["metric"]["name"]] == certificate["residual"]["upper"]
    (radii,) = tiny_run.glob("wandb/*/files/media/table/radii*")
    assert dict(json.loads(radii.read_text())["data"]) == certificate["radius"]["assets"]
    files = {
        artifact["type"]: {entry["path"] for entry in artifact["manifest"]["contents"]}
        for run in records.values()
        for artifact in of_type(run, "artifact")
    }
    assert files["certificate"] == {"certificate.json", "report.html"}
    assert {"checkpoints/dual.pt", "checkpoints/policy.pt", "config.yaml"} <= files["checkpoints"]
    compose_config(
        [
            f"{key}={values.get('max') or values['values'][0]}"
            for key, values in sweep["parameters"].items()
        ]
    )


def test_the_dashboards_have_the_loss_in_bp_the_baselines_and_the_reports_plots(records, tiny_run):
    train, check = (
        {
            key: value
            for entry in of_type(records[job], "history")
            for key, value in entry["item"].items()
        }
        for job in ("train", "verify")
    )
    for role in ("dual", "policy"):
        for name in ("held_out_loss_bp", "learning_rate", "gradient_norm", "steps_per_second"):
            assert train[f"{role}/{name}"] > 0
    certificate = certificate_in(tiny_run)
    (losses,) = tiny_run.glob("wandb/*/files/media/table/losses*")
    uppers = {name: upper for name, _, upper in json.loads(losses.read_text())["data"]}
    assert uppers.pop("this policy") == certificate["loss_bp_per_year"]["upper"] and uppers
    for name, baseline in certificate["baselines"].items():
        upper = baseline["loss_bp_per_year"]["upper"]
        assert uppers[name] == check[f"baselines/{name}/loss_bp_per_year/upper"] == upper
    (policy,) = tiny_run.glob("wandb/*/files/media/html/report/policy*")
    assert "<svg" in policy.read_text("utf-8") and any("report/policy" in key for key in check)
    assert of_type(records["verify"], "run")[0]["tags"] == ["two_asset"]


def test_no_host_name_path_or_console_output_is_recorded(records, tiny_run):
    for run in records.values():
        # An artifact's record must say where its files wait, for `wandb sync` to find them.
        text = json.dumps([record for record in run if record["type"] != "artifact"])
        assert of_type(run, "run")[0]["host"] == "unrecorded"
        assert str(tiny_run.parent) not in text and sys.prefix not in text
        assert not {"output", "output_raw", "environment", "stats"} & {
            record["type"] for record in run
        }


def test_a_server_that_never_answers_neither_fails_nor_stalls_a_run(
    tiny_run, tmp_path, monkeypatch
):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        monkeypatch.setenv("HOME", str(tmp_path))
        online = "wandb.mode=online", "wandb.timeout=1"
        done = call("verify", tiny_run, "--out", tmp_path / "out", *online)
    assert "W&B did not record everything" in done.stderr
    assert certificate_in(tmp_path / "out") == certificate_in(tiny_run)
    assert len(list(tmp_path.glob("out/wandb/offline-run-*/files/media/table/radii*"))) == 1


def test_off_writes_nothing_for_wandb(tmp_path):
    call("run", "merton", "problem.steps=1", *QUICK_VERIFY, "--out", tmp_path)
    assert (tmp_path / "certificate.json").exists() and not (tmp_path / "wandb").exists()


def test_an_artifact_is_not_fetched_offline():
    offline = call("verify", "team/samegrid/run-checkpoints:v0", status=2)
    assert "wandb.mode=online" in offline.stderr
