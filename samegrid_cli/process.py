"""How the process behaves: its streams, its signals and its allocator."""

import ctypes
import io
import os
import shlex
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from types import FrameType

from samegrid.jobs import console

_RESUME, _REPEAT = "repeat the command with --resume to continue", "repeat the command to continue"
_KEEPS_NOTHING = "no partial result is kept, so run the command again"
_ADVICE = {"stress": _REPEAT, "study": _REPEAT, "backtest": _RESUME}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

advice = _KEEPS_NOTHING
"""What to do if the job is cut short now."""


def advise(command: str, folder: Path | None = None) -> None:
    """Set the advice for an interruption. ``folder`` is the run's, once that is known."""
    global advice
    advice = _ADVICE.get(command, _KEEPS_NOTHING)
    if command in ("run", "train") and folder is not None:
        advice = f"repeat the command with --out {shlex.quote(str(folder))} --resume to continue"


def prepare() -> None:
    console.command_started = time.monotonic()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, _stop)
    keep_freed_memory()
    # OpenMP's threads spin while they wait, which makes a job five times slower on a busy machine.
    os.environ.setdefault("GOMP_SPINCOUNT", "2000")
    # Here, since a user's Python file may be the first to import onnxruntime.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"


def keep_freed_memory() -> None:
    """Stop glibc from returning large blocks to the system, which costs page faults on reuse."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            libc = ctypes.CDLL(None)
            libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
            libc.mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)


def _stop(number: int, frame: FrameType | None) -> None:
    """Exit at once on a signal. Files are written atomically, so there is nothing to tidy."""
    if console.is_first():
        with suppress(OSError):
            os.write(2, f"\ninterrupted; {advice}\n".encode(errors="backslashreplace"))
    os._exit(128 + number)
