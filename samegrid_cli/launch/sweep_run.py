"""One run of a sweep, and the worker that a launcher gives it to."""

import itertools
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from samegrid.files.storage import write_atomically
from samegrid.jobs import LABEL_VARIABLE
from samegrid_cli.launch.children import start_child

# A run that a scheduler's warning ended: through our handler, or before that was set.
_PREEMPTED = 128 + signal.SIGTERM, -signal.SIGTERM, -signal.SIGUSR2


@dataclass(frozen=True)
class SweepRun:
    argv: list[str]
    folder: Path
    label: str

    def start(self, variables: dict[str, str]) -> subprocess.Popen[bytes]:
        """Always as a resumption, which also suits a job that SLURM has requeued."""
        argv = [*self.argv, "--out", str(self.folder), "--resume"]
        return start_child(argv, variables, stdout=sys.__stderr__)

    @property
    def devices(self) -> int:
        asked = [word.partition("=") for word in self.argv]
        counts = [
            n for key, _, n in asked if key.lstrip("+") == "trainer.devices" and n.isdecimal()
        ]
        return int(counts[-1]) if counts else 1


@dataclass(frozen=True)
class GpuSharing:
    """Runs that work side by side on one machine take its GPUs in turn."""

    gpus: list[str]
    each: int | None  # or else as many as the run's ``trainer.devices``
    scratch: Path

    @contextmanager
    def claimed(self, run: SweepRun) -> Iterator[dict[str, str]]:
        """The run's variables. No GPU gets a second run while another has none."""
        wanted, held = min(self.each or run.devices, len(self.gpus)), dict[str, FileLock]()
        for turn, gpu in enumerate(itertools.cycle(self.gpus)):
            if len(held) >= wanted:
                break
            if gpu not in held:
                with suppress(Timeout):
                    (lock := FileLock(self.scratch / f"gpu-{turn}")).acquire(blocking=False)
                    held[gpu] = lock
        try:
            yield {"CUDA_VISIBLE_DEVICES": ",".join(held)}
        finally:
            for lock in held.values():
                lock.release()


@dataclass(frozen=True)
class Task:
    """What the launcher's worker does: start one run, and record how it ended."""

    runs: Sequence[SweepRun]
    statuses: Path
    defaults: dict[str, str]
    lifeline: Path | None
    gpus: GpuSharing | None = None
    outlasts_sigterm: bool = False  # as submitit's worker does, until it is requeued or killed

    def __call__(self, config: Any) -> None:
        run = self.runs[config.run]
        variables = {name: os.environ.get(name, value) for name, value in self.defaults.items()}
        variables[LABEL_VARIABLE] = run.folder.name
        with ExitStack() as held:
            if self.gpus:
                variables |= held.enter_context(self.gpus.claimed(run))
            status = self._wait(run.start(variables))
            # A preempted run is not finished. It resumes here, or in the job that is requeued.
            while self.outlasts_sigterm and status in _PREEMPTED:
                status = self._wait(run.start(variables))
        if os.environ.get("SLURM_PROCID", "0") == "0":
            write_atomically(self.status_file(config.run), str(status))

    def _wait(self, child: subprocess.Popen[bytes]) -> int:
        try:
            while child.poll() is None:
                if self.lifeline and not _is_held(self.lifeline):
                    os._exit(1)  # which ends the run too
                with suppress(subprocess.TimeoutExpired):
                    child.wait(0.5)
        finally:
            child.kill()
        return child.returncode

    def status_file(self, index: int) -> Path:
        return self.statuses / str(index)

    def status(self, index: int) -> int | None:
        """From a file, since one lost job makes a launcher drop the results of all."""
        file = self.status_file(index)
        return int(file.read_text()) if file.exists() else None


@contextmanager
def lifeline() -> Iterator[Path]:
    """A named pipe that is open while the sweep lives. Launchers' workers outlive a killed one."""
    with tempfile.TemporaryDirectory(prefix="samegrid-") as scratch:
        os.mkfifo(pipe := Path(scratch) / "lifeline")
        with os.fdopen(os.open(pipe, os.O_RDWR), "wb"):
            yield pipe


def _is_held(pipe: Path) -> bool:
    try:
        with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as reader:
            return reader.read(1) is None  # with no writer, it is at its end
    except FileNotFoundError:
        return False
