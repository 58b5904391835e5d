"""How ranks are recognised, meet and report. Every address is on loopback."""

import os
import signal
import socket
import subprocess
import sys

import pytest
from commands import SAMEGRID, TINY, certificate_in, samegrid
from in_process import call

from samegrid.runs.differences import first_difference
from samegrid_cli import launch
from samegrid_cli.launch import network, rendezvous
from samegrid_cli.launch.rendezvous import Placement
from samegrid_workflows.setup import environment
from samegrid_workflows.setup.config import Hardware

ALLOCATION = {
    "SLURM_NTASKS": "8",
    "SLURM_PROCID": "5",
    "SLURM_LOCALID": "1",
    "SLURM_JOB_ID": "123",
    "SLURM_NODELIST": "gpu[07-08,11],cpu1",
}


def meeting_place():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    interface = "lo" if sys.platform == "linux" else "lo0"
    return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": interface}


def start(*arguments, **variables):
    command = [SAMEGRID, *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=os.environ | variables)


@pytest.mark.parametrize(
    "variables",
    [
        {},
        {"MASTER_ADDR": "127.0.0.1", "WORLD_SIZE": "8"},  # a batch script that prepares for srun
        {"SLURM_STEP_ID": "4294967290"},  # salloc's shell
        {"SLURM_STEP_ID": "-6"},
        {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "1"},  # srun -n 1
    ],
)
def test_an_allocation_alone_starts_no_ranks(monkeypatch, variables):
    monkeypatch.setattr(os, "environ", ALLOCATION | variables)
    assert not launch.launched()
    warning = environment.unused_request(Hardware()) or ""
    assert ("Put srun before it" in warning) == ("SLURM_STEP_NUM_TASKS" not in variables)


@pytest.mark.parametrize(("step", "size"), [({}, "8"), ({"SLURM_STEP_NUM_TASKS": "6"}, "6")])
def test_slurm_variables_become_ranks(monkeypatch, step, size):
    monkeypatch.setattr(os, "environ", slurm := ALLOCATION | step | {"SLURM_STEP_ID": "0"})
    assert launch.launched()
    found = [slurm[name] for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "MASTER_ADDR")]
    assert found == ["5", size, "1", "gpu07"]
    assert environment.unused_request(Hardware(num_nodes=2)) is None
    assert "it decides" in environment.unused_request(Hardware(devices=5))


def test_two_tasks_of_srun_give_the_certificate_of_one(tiny_run, tmp_path):
    step = ALLOCATION | meeting_place() | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2"}
    job = "verify", tiny_run, "--out", tmp_path, "wandb.mode=off", "trainer.accelerator=cpu"
    tasks = [start(*job, **step | {"SLURM_PROCID": rank}) for rank in "10"]
    errors = [task.communicate(timeout=300)[1] for task in tasks]
    assert [task.returncode for task in tasks] == [0, 0], errors
    assert not first_difference(certificate_in(tmp_path), certificate_in(tiny_run), tolerance=1e-9)


@pytest.mark.parametrize(("rank", "awaited"), [("0", "ranks 1, 2"), ("1", "rank 0 at 127.0.0.1:")])
def test_a_rendezvous_names_the_missing_and_gives_up(monkeypatch, tmp_path, rank, awaited):
    alone = {"RANK": rank, "WORLD_SIZE": "3", rendezvous.TIMEOUT_VARIABLE: "1"}
    for name, value in (meeting_place() | alone).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(rendezvous, "_NOTICE_SECONDS", (0.0, 30.0))
    done = call("run", "merton", "trainer.accelerator=cpu", "--out", tmp_path / "run", status=1)
    notice, error = done.stderr.splitlines()
    assert f"is waiting for {awaited}" in notice and f"waited 1 s for {awaited}" in error
    assert not (tmp_path / "run").exists()


def test_a_rendezvous_can_be_interrupted(tmp_path):
    variables = meeting_place() | {"RANK": "0", "WORLD_SIZE": "2"}
    with start("run", "merton", "trainer.accelerator=cpu", "--out", tmp_path, **variables) as job:
        assert "is waiting for rank 1" in job.stderr.readline()
        job.terminate()
        assert job.wait(30) == 128 + signal.SIGTERM


def test_ranks_without_a_meeting_place_are_refused(monkeypatch, tmp_path):
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.delenv("MASTER_ADDR", raising=False)
    done = call("train", "merton", *TINY, "trainer.accelerator=cpu", "--out", tmp_path, status=2)
    assert done.stderr.startswith("error: rank 1: ") and "MASTER_ADDR" in done.stderr


def test_an_error_on_the_second_rank_alone_is_the_one_reported(tiny_run, tmp_path):
    (tmp_path / "own.py").write_text(
        "import os\n"
        "assert os.environ['RANK'] == '0', 'no licence on this rank'\n"
        "def policy(time, wealth, predictors):\n"
        "    return time.new_zeros(len(time), 2)\n"
    )
    job = "--policy", "own.py:policy", "--out", "out", "trainer.devices=2", "wandb.mode=off"
    done = samegrid("verify", tiny_run, *job, status=2, cwd=tmp_path)
    (error,) = [line for line in done.stderr.splitlines() if line.startswith("error")]
    assert error.startswith("error: rank 1: ") and "no licence on this rank" in error


def test_gloo_is_steered_off_loopback_only_across_nodes(monkeypatch):
    if sys.platform == "linux":
        assert network.interface_towards("127.0.0.1") == "lo"
    # Nothing is resolved or contacted from here on.
    monkeypatch.setattr(network, "resolved", {"a": "127.0.1.1", "b": "192.0.2.2"}.get)
    monkeypatch.setattr(network, "interface_towards", {"192.0.2.1": "eth1"}.get)
    placements = [Placement("a", None, "127.0.1.1"), Placement("b", None, "192.0.2.1")]
    assert [rendezvous.gloo_interface(placements, rank) for rank in (0, 1)] == ["eth1", None]
    assert rendezvous.gloo_interface(placements[:1] * 2, 0) is None
