"""One run of a sweep, and the worker that a launcher gives it to."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from samegrid.files.storage import write_atomically
from samegrid.jobs import LABEL_VARIABLE
from samegrid_cli.launch.children import start_child


@dataclass(frozen=True)
class SweepRun:
    argv: list[str]
    folder: Path
    label: str

    def start(self, variables: dict[str, str]) -> subprocess.Popen[bytes]:
        """Always as a resumption, which also suits a job that SLURM has requeued."""
        argv = [*self.argv, "--out", str(self.folder), "--resume"]
        return start_child(argv, variables, stdout=sys.stderr)


@dataclass(frozen=True)
class Task:
    """What the launcher's worker does: start one run, and record how it ended."""

    runs: Sequence[SweepRun]
    statuses: Path
    defaults: dict[str, str]
    lifeline: Path | None

    def __call__(self, config: Any) -> None:
        run = self.runs[config.run]
        variables = {name: os.environ.get(name, value) for name, value in self.defaults.items()}
        child = run.start(variables | {LABEL_VARIABLE: run.folder.name})
        try:
            while child.poll() is None:
                if self.lifeline and not _is_held(self.lifeline):
                    os._exit(1)  # which ends the run too
                with suppress(subprocess.TimeoutExpired):
                    child.wait(0.5)
        finally:
            child.kill()
        if os.environ.get("SLURM_PROCID", "0") == "0":
            write_atomically(self.status_file(config.run), str(child.returncode))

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
