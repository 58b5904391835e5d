"""Timing commands and calls."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch

_MEASURED = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.run(sys.argv[1:], capture_output=True).returncode
print(status, time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Row(NamedTuple):
    what: str
    measured: str
    baseline: str
    result: str
    target: str


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the largest process's peak


class Harness:
    def __init__(self, scratch: Path) -> None:
        self.scratch = scratch
        self._runs: dict[str, Cost] = {}

    def command(self, *arguments: object, status: int = 0, threads: int | None = None) -> Cost:
        """Through a small go-between, since a child's peak memory starts at its parent's."""
        samegrid = Path(sys.executable).with_name("samegrid")
        variables = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
        command = [sys.executable, "-c", _MEASURED, str(samegrid), *map(str, arguments)]
        found, seconds, peak = subprocess.check_output(
            command, cwd=self.scratch, env=variables
        ).split()
        if int(found) != status:
            raise RuntimeError(f"samegrid {arguments} ended with status {int(found)}")
        return Cost(float(seconds), int(peak) / (2**20 if sys.platform == "darwin" else 2**10))

    def run(self, problem: str) -> tuple[Path, Cost]:
        """A problem with default settings, run once."""
        folder, given = self.scratch / Path(problem).stem, Path(problem)
        if problem not in self._runs:
            argument = given.resolve() if given.is_file() else problem
            self._runs[problem] = self.command("run", argument, "--out", folder)
        return folder, self._runs[problem]


def seconds(call: Callable[[], object], repeats: int = 1) -> float:
    """The best of ``repeats``."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


@contextmanager
def one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.no_grad():
            yield
    finally:
        torch.set_num_threads(before)
