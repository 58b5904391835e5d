"""The real W&B client against a server on loopback."""

import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import yaml
from commands import TINY, certificate_in, samegrid
from in_process import call
from wandb_server import WandbServer

import conf
from samegrid.errors import Failure
from verify.tracking import Tracker, TrackingSettings, connection
from verify.tracking.artifacts import download_run
from verify.tracking.settings import short_name

SWEEP = yaml.safe_load((Path(conf.__file__).parent / "sweep.yaml").read_text())


@pytest.fixture
def server(tmp_path, monkeypatch):
    with WandbServer() as server:
        for name in [name for name in os.environ if name.startswith(("WANDB_", "NETRC", "XDG_"))]:
            monkeypatch.delenv(name)
        for name, value in server.variables(tmp_path).items():
            monkeypatch.setenv(name, value)
        monkeypatch.chdir(tmp_path)
        yield server


def tracked_file(folder, content=b"weights", warn=print, **settings):
    """Logs a summary and one file. Returns the tracker and its warning."""
    folder.mkdir(exist_ok=True)
    (folder / "dual.pt").write_bytes(content)
    online = TrackingSettings(**{"mode": "online", "group": "g"} | settings)
    tracker = Tracker(online, folder, "stress", {}, warn)
    tracker.log_summary({"loss": 1.5, "verdict": "accept", "withheld": None, "nan": float("nan")})
    tracker.log_artifact("checkpoints", folder, [folder / "dual.pt"])
    return tracker, tracker.finish()


def follow_advice(warning):
    command = warning.partition("Upload the run with: ")[2]
    variables = {"PATH": str(Path(sys.executable).parent), "WANDB_ERROR_REPORTING": "false"}
    subprocess.run(command, shell=True, check=True, env=os.environ | variables, timeout=120)


def test_a_sweeps_trial_uploads_to_one_project_and_its_checkpoints_can_be_fetched(
    server, tmp_path, monkeypatch
):
    group, run = "g" * 200, tmp_path / "run"
    online = "wandb.mode=online", f"wandb.group={group}"
    with monkeypatch.context() as agent:
        for name, value in {"SWEEP_ID": "sweep", "RUN_ID": "trial", "PROJECT": "tuning"}.items():
            agent.setenv(f"WANDB_{name}", value)
        assert "warning" not in call("train", "two_asset", *TINY, *online, "--out", run).stderr
        (own,) = server.committed("checkpoints")
        # Another job of the group uploads meanwhile, and becomes :latest.
        server.artifacts.append(own | {"id": str(len(server.artifacts)), "version": 1})
        done = call("run", "two_asset", *TINY, *online, "--out", run, "--resume")
        assert "warning" not in done.stderr
    training, trial = server.run_of("train"), server.runs["trial"]
    assert (training["project"], trial["project"], trial["sweep"]) == ("tuning", "tuning", "sweep")
    assert training["exit_code"] == trial["exit_code"] == 0 and "sweep" not in training
    assert trial["summary"][SWEEP["metric"]["name"]] == certificate_in(run)["residual"]["upper"]
    assert server.uses == [("trial", f"{own['name']}:v0")]
    (report,) = server.committed("certificate")
    assert server.files[f"/artifacts/{report['id']}/report.html"] == (
        (run / "report.html").read_bytes()
    )

    assert server.committed("run_table")
    for artifact in [*server.committed("run_table"), own, report]:
        for entry in server.manifest(artifact)["contents"].values():
            assert not entry["local_path"].startswith(("/", ".."))
    for private in (str(tmp_path), f"{tempfile.gettempdir()}/", sys.prefix):
        assert not [body for body in server.received if private.encode() in body]

    # A process of its own, since it was the exit that used to wait for ever.
    reference = f"team/tuning/{own['name']}:v0"
    samegrid("verify", reference, "--out", tmp_path / "audit", "wandb.mode=online")
    assert certificate_in(tmp_path / "audit") == certificate_in(run)
    assert server.uses[1][1] == f"{own['name']}:v0"


@pytest.mark.parametrize("refused", ["upload", "file_stream"])
def test_a_refusal_is_a_warning_whose_advice_completes_the_same_run(server, tmp_path, refused):
    server.refused.add(refused)
    _, warning = tracked_file(tmp_path / "my run")
    assert "did not record everything" in warning and "upload" in warning.split(")")[0]
    server.refused.clear()
    follow_advice(warning)
    summary = server.run_of("stress")["summary"]
    assert {key: summary[key] for key in summary if key[0] != "_"} == {
        "loss": 1.5,
        "verdict": "accept",
    }
    assert server.files[f"/artifacts/{server.committed('checkpoints')[-1]['id']}/dual.pt"] == (
        b"weights"
    )


def test_a_missing_key_is_told_before_the_work_and_the_run_is_kept(server, tmp_path, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY")
    told = []
    tracker = Tracker(TrackingSettings("online"), tmp_path, "train", {}, told.append)
    assert len(told) == 1 and "WANDB_API_KEY" in told[0] and "offline" in told[0]
    assert "wandb sync" in tracker.finish()
    assert len(list(tmp_path.glob("wandb/offline-run-*/*.wandb"))) == 1 and not server.received


def test_a_rejected_key_leaves_an_offline_run(server, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "1" * 40)
    _, warning = tracked_file(tmp_path)
    assert "wandb sync" in warning and not server.runs
    assert len(list(tmp_path.glob("wandb/offline-run-*/*.wandb"))) == 1


def test_an_upload_may_take_as_long_as_it_moves_and_a_stalled_download_ends(
    server, tmp_path, monkeypatch
):
    # Larger than the sockets' buffers, whose draining the client cannot see.
    content, server.bytes_a_second = random.Random(0).randbytes(48 * 2**20), 4 * 2**20
    monkeypatch.setattr(connection, "STALL_SECONDS", 8.0)
    tracker, warning = tracked_file(tmp_path / "run", content)
    assert warning is None and tracker.uploaded == {"checkpoints": "team/samegrid/g-checkpoints:v0"}
    server.stalled.add("download")
    with pytest.raises(Failure, match=r"cannot fetch .* no answer for 1 second"):
        download_run("g-checkpoints:v0", tmp_path / "fetched", TrackingSettings(timeout=1))


def test_an_unknown_artifact_is_named(server, tmp_path):
    done = call("verify", "team/p/absent:v3", "--out", "audit", "wandb.mode=online", status=1)
    assert "absent:v3" in done.stderr and "not found" in done.stderr
    assert not (tmp_path / "audit").exists()


def test_long_names_fit_and_stay_apart():
    names = {short_name("g" * 300 + end, "-checkpoints") for end in "ab"}
    assert {len(name) for name in names} == {128} and len(names) == 2
    assert short_name("g", "-checkpoints") == "g-checkpoints"


def test_the_bundled_sweep_runs_with_nothing_on_the_path(tmp_path):
    (tmp_path / ".venv").symlink_to(sys.prefix)
    macros = {"${interpreter}": "python", "${args_no_hyphens}": "recipe.dual.steps=-1"}
    command = [macros.get(word, word) for word in SWEEP["command"]]
    bare = {name: value for name, value in os.environ.items() if name != "VIRTUAL_ENV"}
    done = subprocess.run(
        command, cwd=tmp_path, env=bare | {"PATH": "/nowhere"}, capture_output=True, text=True
    )
    assert done.returncode == 2 and "recipe.dual.steps must be" in done.stderr
    assert SWEEP["project"] == TrackingSettings().project
