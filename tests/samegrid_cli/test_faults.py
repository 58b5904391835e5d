import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from checkout import TESTS
from commands import SAMEGRID, TINY, certificate_in, files_in, samegrid
from in_process import call
from markets import bundled

import verify
from lightning_modules import train
from samegrid import InputError
from samegrid.runs.differences import first_difference
from samegrid.runs.folder import RunFolder
from samegrid.runs.frozen import load_run

FORMAT_1 = TESTS / "format_1"


def start(*arguments):
    return subprocess.Popen([SAMEGRID, *map(str, arguments)], stderr=subprocess.PIPE, text=True)


def wait_for(path, job):
    while not path.exists():
        assert job.poll() is None, job.stderr.read()
        time.sleep(0.002)


def test_signals_in_every_stage_then_resume_gives_the_unbroken_run(tiny_run, tmp_path):
    run = RunFolder(tmp_path / "run")
    command = "run", "two_asset", *TINY, "--out", run.root, "--resume"
    for number, moment in (
        (signal.SIGKILL, run.config),
        (signal.SIGTERM, run.snapshot("dual", 20)),
        (signal.SIGKILL, run.snapshot("policy", 4)),
        (signal.SIGINT, run.frozen("policy")),
    ):
        job = start(*command)
        wait_for(moment, job)
        job.send_signal(number)
        assert "Traceback" not in job.communicate()[1]
        assert job.returncode in (-number, 128 + number)
        assert not run.certificate.exists()
    call(*command)
    # The certificate holds a hash of every weight.
    assert certificate_in(run.root) == certificate_in(tiny_run)
    assert run.curves.read_text() == RunFolder(tiny_run).curves.read_text()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("problem.risk_aversion=4", "problem.risk_aversion is 3.0"),
        ("recipe.dual.steps=31", "recipe.dual.steps is 30"),
        ("seed=1", "seed is 0"),
    ],
)
def test_resuming_something_else_is_refused(tiny_run, tmp_path, change, named):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    before = files_in(run)
    assert (
        named
        in call("train", "two_asset", *TINY, change, "--out", run, "--resume", status=2).stderr
    )
    assert files_in(run) == before


@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc")
def test_a_second_job_is_refused_and_a_dead_rank_ends_the_first(tmp_path):
    run = RunFolder(tmp_path)
    command = "train", "two_asset", *TINY, "recipe.dual.steps=100000", "--out", run.root
    job = start(*command, "trainer.devices=2")
    try:
        wait_for(run.snapshot("dual", 10), job)
        assert "another job" in call(*command, "--resume", status=2).stderr
        ranks = Path(f"/proc/{job.pid}/task/{job.pid}/children").read_text().split()
        os.kill(int(ranks[1]), signal.SIGKILL)
        assert "Traceback" not in job.communicate(timeout=60)[1]
        assert job.returncode == 1
        assert not Path(f"/proc/{ranks[0]}").exists()
    finally:
        job.kill()


def test_a_full_disk_is_a_clear_error_and_loses_nothing(tiny_run, tmp_path):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    before = files_in(run)

    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    assert (
        "cannot write"
        in samegrid("verify", run, "seed=2", "wandb.mode=off", status=1, preexec_fn=no_room).stderr
    )
    assert files_in(run) == before


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def rewrite(path, **changes):
    torch.save(torch.load(path, weights_only=True) | changes, path)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[
        content.index(
            torch.load(path, weights_only=True)["weights"]["matrices.1"].numpy().tobytes()
        )
    ] ^= 1
    path.write_bytes(content)


def from_another_problem(path):
    train(bundled("merton"), path.parent / "other")
    shutil.copy(RunFolder(path.parent / "other").frozen("dual"), path)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-500]), "truncated"),
        (flip_a_bit, "damaged"),
        (lambda path: torch.save({"state_dict": {}}, path), "not a samegrid checkpoint"),
        (
            lambda path: torch.save(Trap(path.with_name("trapped")), path),
            "not a samegrid checkpoint",
        ),
        (lambda path: rewrite(path, format=99), "Upgrade samegrid"),
        (lambda path: rewrite(path, weights={}), "do not fit"),
        (lambda path: shutil.copy(path.with_name("policy.pt"), path), "not a samegrid dual"),
        (from_another_problem, "different problems"),
        (Path.unlink, "--resume"),
    ],
)
def test_a_bad_checkpoint_is_named(tiny_run, tmp_path, spoil, message):
    run = RunFolder(shutil.copytree(tiny_run, tmp_path / "run"))
    spoil(run.frozen("dual"))
    with pytest.raises(InputError, match=message):
        load_run(run.root)
    assert not run.frozen("dual").with_name("trapped").exists()


def test_a_market_that_overflows_gets_no_certificate(tmp_path):
    wild = "problem.market.predictors.0.mean_reversion=-1e6", "problem.steps=60"
    done = call("run", "us_stocks", *wild, "wandb.mode=off", "--out", tmp_path, status=1)
    assert "units" in done.stderr and not (tmp_path / "certificate.json").exists()


def test_a_format_1_run_folder_still_opens_and_verifies():
    stored, fresh = verify.Certificate.read(FORMAT_1 / "certificate.json"), verify.certify(FORMAT_1)
    assert fresh.residual.mean == pytest.approx(stored.residual.mean, rel=1e-6)
    assert first_difference(stored.start_weights, fresh.start_weights, tolerance=1e-9) is None
    for key in ("problem_sha256", "policy_sha256", "dual_sha256"):
        assert fresh.provenance[key] == stored.provenance[key]
