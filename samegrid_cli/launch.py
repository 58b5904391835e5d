"""Several processes for one job: started here, or by torchrun or SLURM."""

import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid_cli.config import Hardware

# Set in our own children, whose standard input closes when the parent dies.
CHILD, _STORE = "SAMEGRID_CHILD", "SAMEGRID_STORE"
_GRACE_SECONDS, _SILENCE_SECONDS = 5.0, 45


def launched() -> bool:
    """Whether this process is already one of several ranks. SLURM's variables become torchrun's."""
    variables = os.environ
    in_step = "SLURM_STEP_ID" in variables or "MASTER_ADDR" in variables
    if "WORLD_SIZE" not in variables and in_step and int(variables.get("SLURM_NTASKS", "1")) > 1:
        variables.update(
            WORLD_SIZE=variables["SLURM_NTASKS"],
            RANK=variables["SLURM_PROCID"],
            LOCAL_RANK=variables.get("SLURM_LOCALID", "0"),
        )
        nodes = variables.get("SLURM_STEP_NODELIST") or variables.get("SLURM_NODELIST", "")
        variables.setdefault("MASTER_ADDR", first_host(nodes))
        variables.setdefault(
            "MASTER_PORT", str(15000 + int(variables.get("SLURM_JOB_ID", "0")) % 10000)
        )
    return "RANK" in variables and int(variables.get("WORLD_SIZE", "1")) > 1


def first_host(nodes: str) -> str:
    """``gpu[07-09,12],cpu1`` gives ``gpu07``."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]


def needs_ranks(hardware: Hardware) -> bool:
    if launched():
        return False
    if hardware.num_nodes > 1:
        raise InputError("trainer.num_nodes is above 1: start the command with torchrun or srun.")
    return hardware.devices > 1


def start_child(
    argv: Sequence[str], variables: dict[str, str], **streams: Any
) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-P", "-m", "samegrid_cli", *argv]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, env=os.environ | variables | {CHILD: "1"}, **streams
    )


def run_ranks(argv: Sequence[str], count: int) -> int:
    """Run the command once for each rank, and end them all when one ends badly."""
    with tempfile.TemporaryDirectory(prefix="samegrid-") as scratch:
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        defaults = {
            "OMP_NUM_THREADS": str(max(1, cores // count)),
            "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        }
        shared = {name: os.environ.get(name, value) for name, value in defaults.items()}
        shared |= {"WORLD_SIZE": str(count), _STORE: (Path(scratch) / "store").as_uri()}
        children = [
            start_child(argv, shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)})
            for rank in range(count)
        ]
        while None in (statuses := [child.poll() for child in children]) and not any(statuses):
            time.sleep(0.05)
        deadline = time.monotonic() + _GRACE_SECONDS
        for child in children:
            with suppress(subprocess.TimeoutExpired):
                child.wait(max(0.0, deadline - time.monotonic()))
            child.kill()
            child.wait()
    for rank, status in enumerate(statuses):
        if status is not None and not 0 <= status <= 3:
            print(
                f"error: rank {rank} died (status {status}); --resume continues.", file=sys.stderr
            )
            return 1
    return max(status or 0 for status in statuses)


@contextmanager
def joined(hardware: Hardware) -> Iterator[None]:
    """Join the job's process group, if it has one."""
    if os.environ.get(CHILD):
        threading.Thread(target=_die_with_parent, daemon=True).start()
    import torch
    from torch import distributed

    from samegrid.jobs import ranks

    on_gpu = ranks.own_device(hardware.accelerator).type == "cuda"
    if not launched():
        yield
        return
    if on_gpu:
        # SLURM may show each task its own GPU alone.
        local, visible = int(os.environ.get("LOCAL_RANK", "0")), torch.cuda.device_count()
        if local >= visible and not (visible == 1 and "SLURM_PROCID" in os.environ):
            raise InputError(
                f"this node has {visible} GPUs: lower trainer.devices, or set "
                "trainer.accelerator=cpu."
            )
        torch.cuda.set_device(local % visible)
    distributed.init_process_group(
        "cpu:gloo,cuda:nccl" if on_gpu else "gloo",
        init_method=os.environ.get(_STORE, "env://"),
        rank=int(os.environ["RANK"]),
        world_size=int(os.environ["WORLD_SIZE"]),
    )
    finished = threading.Event()
    group = distributed.new_group(backend="gloo", timeout=timedelta(seconds=_SILENCE_SECONDS))
    heartbeat = threading.Thread(target=_heartbeat, args=(group, finished), daemon=True)
    heartbeat.start()
    try:
        yield
    finally:
        finished.set()
        heartbeat.join(_GRACE_SECONDS)
        if not heartbeat.is_alive():
            distributed.destroy_process_group()


def _die_with_parent() -> None:
    while os.read(0, 1):
        pass
    os._exit(1)


def _heartbeat(group: Any, finished: threading.Event) -> None:
    """Notice a dead rank even while this one computes and does not communicate."""
    import torch

    try:
        while True:
            done = torch.tensor([int(finished.wait(1.0))])
            torch.distributed.all_reduce(done, torch.distributed.ReduceOp.MIN, group)
            if done:
                return
            if finished.is_set():
                time.sleep(0.05)
    except RuntimeError:
        if not finished.is_set():
            os.write(2, b"error: another rank has died; --resume continues.\n")
            os._exit(1)
