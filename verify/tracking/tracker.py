"""The job's side of tracking: start the client's process, feed it lines, stop waiting in time."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from samegrid.files.settings import within


@dataclass(frozen=True)
class TrackingSettings:
    mode: Literal["offline", "online", "off", "disabled"] = "offline"
    project: str = "samegrid"
    entity: str | None = None
    group: str | None = None  # one for each run folder if absent
    timeout: float = within(0.1, 3600, 30.0)  # seconds to wait for W&B once the job is done


def client_environment(folder: Path) -> dict[str, str]:
    """Keep the client's files in ``folder``, and its own error reports at home."""
    files = str(folder.resolve() / "wandb")
    return {
        "WANDB_ERROR_REPORTING": "false",
        "WANDB_DIR": str(folder.resolve()),
        "WANDB_DATA_DIR": files,
        "WANDB_CACHE_DIR": files,
        "WANDB_SILENT": "true",
    }


class Tracker:
    """One W&B run. No method raises or blocks, except that ``finish`` waits up to the timeout."""

    def __init__(
        self, settings: TrackingSettings, folder: Path, job_type: str, config: dict[str, Any]
    ) -> None:
        self.settings, self.problem = settings, ""
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._process: subprocess.Popen[str] | None = None
        if settings.mode in ("off", "disabled"):
            return
        environment = os.environ | client_environment(folder)
        if job_type == "train":
            # A sweep's agent names one run, and that must be the one with the certificate.
            for name in ("WANDB_RUN_ID", "WANDB_SWEEP_ID", "WANDB_SWEEP_PARAM_PATH"):
                environment.pop(name, None)
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "verify.tracking.client"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
                text=True,
                start_new_session=True,
            )
        except OSError as error:
            self.problem = str(error)
            return
        threading.Thread(target=self._feed, daemon=True).start()
        self._send("start", **asdict(settings), job_type=job_type, config=config)

    def log(self, values: dict[str, float]) -> None:
        self._send("log", values=values)

    def log_artifact(self, kind: str, root: Path, files: list[Path]) -> None:
        paths = {file.relative_to(root).as_posix(): str(file.resolve()) for file in files}
        self._send("artifact", kind=kind, files=paths)

    def log_table(self, name: str, header: list[str], rows: list[list[Any]]) -> None:
        self._send("table", name=name, header=header, rows=rows)

    def log_certificate(self, path: Path) -> None:
        self._send("certificate", path=str(path.resolve()))

    def use_artifact(self, reference: str) -> None:
        self._send("lineage", reference=reference)

    def finish(self, failed: bool = False) -> str | None:
        """End the run. Returns a warning if W&B did not get everything."""
        process = self._process
        if process is not None and process.stdout is not None:
            self._send("finish", exit_code=int(failed))
            self._lines.put(None)
            try:
                status = process.wait(self.settings.timeout)
                if status:
                    self.problem = process.stdout.readline().strip() or f"exit status {status}"
            except subprocess.TimeoutExpired:
                self.problem = f"no answer within wandb.timeout={self.settings.timeout:g} seconds"
                with suppress(OSError, AttributeError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.kill()
                process.wait()
            process.stdout.close()
            self._process = None
        return (
            f"W&B did not record everything ({self.problem}). The local files are complete."
            if self.problem
            else None
        )

    def _send(self, action: str, **arguments: Any) -> None:
        if self._process is not None:
            self._lines.put(json.dumps([action, arguments]) + "\n")

    def _feed(self) -> None:
        pipe = self._process.stdin if self._process else None
        if pipe is not None:
            with suppress(OSError, ValueError), pipe:
                while (line := self._lines.get()) is not None:
                    pipe.write(line)
                    pipe.flush()
