"""Real processes, through the installed command."""

import os
import socket
import subprocess
import sys

import pytest
import torch
from commands import TINY, certificate_in, samegrid
from in_process import call

from samegrid.runs.differences import first_difference
from samegrid.runs.frozen import load_run


def assert_same_training(folder, other):
    for role in ("dual", "policy"):
        found, wanted = (getattr(load_run(run), role).state_dict() for run in (folder, other))
        torch.testing.assert_close(found, wanted, rtol=0, atol=1e-7)
    assert certificate_in(folder)["residual"]["upper"] == pytest.approx(
        certificate_in(other)["residual"]["upper"], rel=1e-6
    )


def test_two_ranks_train_what_one_does_into_one_folder_and_one_wandb_run(tiny_run, tmp_path):
    done = samegrid(
        "run", "two_asset", *TINY, "trainer.devices=2", "wandb.mode=offline", cwd=tmp_path
    )
    (folder,) = (tmp_path / "runs").iterdir()
    assert_same_training(folder, tiny_run)
    assert done.stdout.count("Verdict") == 1
    assert len(list(folder.glob("wandb/offline-run-*"))) == 2  # one for training, one for verifying


def test_two_torchrun_nodes_on_loopback(tiny_run, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    job = ["-m", "samegrid_cli", "run", "two_asset", *TINY, "trainer.num_nodes=2"]
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    nodes = [
        subprocess.Popen([*torchrun, f"--node-rank={rank}", *job], cwd=tmp_path, env=loopback)
        for rank in range(2)
    ]
    assert [node.wait(300) for node in nodes] == [0, 0]
    (folder,) = (tmp_path / "runs").iterdir()
    assert_same_training(folder, tiny_run)


def test_one_two_and_three_ranks_give_one_certificate(tiny_run, tmp_path):
    (tmp_path / "mix.csv").write_text("first,second\n0.5,0.3\n")
    for ranks in (1, 2, 3):
        call(
            "verify",
            tiny_run,
            "--policy",
            tmp_path / "mix.csv",
            "--out",
            tmp_path / str(ranks),
            f"trainer.devices={ranks}",
            "wandb.mode=off",
        )
        assert (
            first_difference(
                certificate_in(tmp_path / "1"),
                certificate_in(tmp_path / str(ranks)),
                tolerance=1e-9,
            )
            is None
        )


def test_bad_input_on_ranks_is_reported_once(tiny_run, tmp_path):
    (tmp_path / "mix.csv").write_text("first,second\n0.8,0.3\n")
    done = samegrid(
        "verify",
        tiny_run,
        "--policy",
        tmp_path / "mix.csv",
        "--out",
        tmp_path / "out",
        "trainer.devices=2",
        status=2,
    )
    assert done.stderr.count("total.max") == 1
