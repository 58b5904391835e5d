"""The job's end of the client's process: JSON lines each way, and waits that end."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

STALL_SECONDS = 60.0  # without a byte moving
_START_SECONDS = 30.0


def client_environment(files: Path) -> dict[str, str]:
    """Keep the client's files in ``files``, and its own error reports at home."""
    # A sweep's agent exports its own service, and sharing that makes an exit wait for the agent.
    inherited = {name: value for name, value in os.environ.items() if name != "WANDB_SERVICE"}
    return inherited | {
        "WANDB_ERROR_REPORTING": "false",
        "WANDB_DATA_DIR": str(files),
        "WANDB_CACHE_DIR": str(files),
        "WANDB_SILENT": "true",
    }


class Connection:
    """The client answers with ``[event, detail]``; any answer shows that it is getting on."""

    def __init__(
        self, module: str, environment: Mapping[str, str], stall: float | None = None
    ) -> None:
        self._stall = stall or STALL_SECONDS
        self.events: dict[str, Any] = {}  # the first detail of each
        self._heard = time.monotonic()
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
            text=True,
            start_new_session=True,
        )
        for work in (self._feed, self._listen):
            threading.Thread(target=work, daemon=True).start()

    def send(self, line: str) -> None:
        self._lines.put(line + "\n")

    @property
    def ended(self) -> bool:
        return "done" in self.events or "exit" in self.events

    def wait_for_key(self) -> None:
        """Until the client has loaded and looked for a key, which needs no server."""
        self.wait(_START_SECONDS, "has key")

    def wait(self, timeout: float | None, event: str = "done") -> bool:
        """Whether ``event`` or the end came in time. With no timeout, only a stall is too long."""
        began = time.monotonic()
        while event not in self.events and not self.ended:
            deadline = began + timeout if timeout else max(began, self._heard) + self._stall
            if time.monotonic() > deadline:
                return False
            time.sleep(0.02)
        return True

    def close(self, timeout: float | None) -> str | None:
        """Wait for the client's work, and end its processes. Returns what went wrong."""
        in_time = self.wait(timeout)
        with suppress(OSError, AttributeError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        status = self._process.wait()
        self._lines.put(None)
        if "error" in self.events:
            return str(self.events["error"])
        if not in_time and timeout:
            return f"not finished within wandb.timeout={timeout:g} seconds"
        if not in_time:
            return f"no answer for {self._stall:g} seconds"
        return None if "done" in self.events else f"its client ended with status {status}"

    def _feed(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError, ValueError), self._process.stdin as pipe:
            while (line := self._lines.get()) is not None:
                pipe.write(line)
                pipe.flush()

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as pipe:
            for line in pipe:
                with suppress(ValueError, TypeError):
                    event, detail = json.loads(line)
                    self.events.setdefault(event, detail)
                    self._heard = time.monotonic()
        self.events["exit"] = None


def answer(event: str, detail: Any = None) -> None:
    """The client's side. An exception becomes its first line."""
    if isinstance(detail, Exception):
        detail = (str(detail).strip() or type(detail).__name__).splitlines()[0][:300].rstrip(".")
    with suppress(OSError):  # the job may be gone
        os.write(1, f"\n{json.dumps([event, detail])}\n".encode())


def end_client(after: float = 0.0) -> None:
    """The client's side: end, together with W&B's service."""
    time.sleep(after)
    with suppress(OSError, AttributeError):
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)
