"""Ranks that this command starts itself, and their errors."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from samegrid.jobs import ON_EVERY_RANK
from samegrid_cli import process
from samegrid_workflows.setup.machine import cores

# Set in our own children, whose standard input closes when the parent dies.
_CHILD = "SAMEGRID_CHILD"
SCRATCH = "SAMEGRID_SCRATCH"  # where our own ranks meet, and leave their errors
GRACE_SECONDS = 5.0
_FINISHED = (0, 3)


def start_child(
    argv: Sequence[str], variables: dict[str, str], **streams: Any
) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-P", "-m", "samegrid_cli", *argv]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, env=os.environ | variables | {_CHILD: "1"}, **streams
    )


def is_own_rank() -> bool:
    """Whether a parent started this rank, and so has checked its arguments already."""
    return SCRATCH in os.environ


def die_with_parent() -> None:
    """In one of our own children, end when the parent does, however it ends."""

    def watch() -> None:
        while os.read(0, 1):
            pass
        os._exit(1)

    if os.environ.pop(_CHILD, None):
        threading.Thread(target=watch, daemon=True).start()


def run_ranks(argv: Sequence[str], count: int | None) -> int:
    """Run the command once for each rank, and end them all when one ends badly."""
    count = count or 1
    with tempfile.TemporaryDirectory(prefix="samegrid-") as scratch:
        defaults = {
            "OMP_NUM_THREADS": str(max(1, cores() // count)),
            "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        }
        shared = {name: os.environ.get(name, value) for name, value in defaults.items()}
        shared |= {"WORLD_SIZE": str(count), "LOCAL_WORLD_SIZE": str(count), SCRATCH: scratch}
        children = [
            start_child(argv, shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)})
            for rank in range(count)
        ]
        statuses = _wait(children)
        causes, effects = (_left(Path(scratch), kind, count) for kind in ("cause", "effect"))
    dead = [
        f"rank {rank} died (status {status}); {process.advice}."
        for rank, status in enumerate(statuses)
        if status is not None and not 0 <= status <= 3
    ]
    for message in causes + dead or effects:
        print(f"error: {message}", file=sys.stderr)
    failures = [status for status in statuses if status not in (None, *_FINISHED)]
    return 1 if dead else max(status or 0 for status in failures or statuses)


def report_error(message: str, error: BaseException | None = None, knock_on: bool = False) -> None:
    """Get any rank's error to the user, once. ``knock_on`` marks the effect of another's."""
    rank = os.environ.get("RANK", "0") if os.environ.get("WORLD_SIZE", "1") != "1" else "0"
    if rank != "0" and ON_EVERY_RANK in getattr(error, "__notes__", ()):
        return
    if scratch := os.environ.get(SCRATCH):
        with suppress(OSError):
            file = Path(scratch) / f"{'effect' if knock_on else 'cause'}-{rank}"
            file.write_text(message, "utf-8", "backslashreplace")
            return
    speaker = "" if rank == "0" else f"rank {rank}: "
    print(f"error: {speaker}{message}", file=sys.stderr, flush=True)


def _wait(children: list[subprocess.Popen[bytes]]) -> list[int | None]:
    """The statuses; None for a rank that had to be killed."""
    deadline = float("inf")
    while None in (statuses := [child.poll() for child in children]):
        if set(statuses) - {None, *_FINISHED}:
            deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
        if time.monotonic() > deadline:
            break
        time.sleep(0.05)
    for child in children:
        child.kill()
        child.communicate()
    return statuses


def _left(scratch: Path, kind: str, count: int) -> list[str]:
    """The ranks' messages of one kind, each once."""
    first_rank: dict[str, int] = {}
    for rank in range(count):
        with suppress(FileNotFoundError):
            first_rank.setdefault((scratch / f"{kind}-{rank}").read_text("utf-8"), rank)
    return [f"rank {rank}: {text}" if rank else text for text, rank in first_rank.items()]
