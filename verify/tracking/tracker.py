"""One W&B run, as a job sees it. What cannot be sent is kept as an offline run."""

import json
import math
import os
import secrets
import shlex
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from verify.tracking.connection import Connection, client_environment
from verify.tracking.settings import TrackingSettings

_NOTICE_SECONDS = 10.0


class Tracker:
    """No method raises. Only the start of an online run and ``finish`` wait, and not for ever.

    ``warn`` hears of a fault as soon as it is known.
    """

    def __init__(
        self,
        settings: TrackingSettings,
        folder: Path,
        job_type: str,
        config: dict[str, Any],
        warn: Callable[[str], None] = lambda message: None,
    ) -> None:
        self.settings, self.folder, self.job_type = settings, folder, job_type
        self.uploaded: dict[str, str] = {}  # after ``finish``, each artifact's version by kind
        self._config, self._warn = config, warn
        self._run_id = secrets.token_hex(4)
        self._online = settings.mode == "online"
        self._sent: list[str] = []
        self._client: Connection | None = None
        self._staging: Path | None = None
        self._fault: str | None = None
        if settings.mode not in ("off", "disabled"):
            self._connect()
        if self._online and self._client:
            self._client.wait_for_key()
            self._check_started()

    def log(self, values: dict[str, float]) -> None:
        """One point of the training curves."""
        self._send("log", values=values)

    def log_summary(self, figures: Mapping[str, float | str | None]) -> None:
        """The job's results. None and NaN are left out, so that they never win a sweep."""
        kept = {
            name: value
            for name, value in figures.items()
            if isinstance(value, str) or (value is not None and math.isfinite(value))
        }
        self._send("summary", figures=kept)

    def log_table(self, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        self._send("table", name=name, header=header, rows=rows)

    def log_artifact(self, kind: str, root: Path, files: Sequence[Path]) -> None:
        """Files under ``root``, as the artifact ``GROUP-kind``. They must outlast ``finish``."""
        paths = {file.relative_to(root).as_posix(): str(file.resolve()) for file in files}
        self._send("artifact", kind=kind, files=paths)

    def log_certificate(self, path: Path) -> None:
        self._send("certificate", path=str(path.resolve()))

    def log_pages(self, pages: Mapping[str, str]) -> None:
        """Whole HTML pages, each as a panel."""
        self._send("pages", pages=pages)

    def use_artifact(self, reference: str) -> None:
        self._send("lineage", reference=reference)

    def finish(self, failed: bool = False) -> str | None:
        """End the run. Returns a warning if W&B did not get everything."""
        self._send("finish", exit_code=int(failed))
        if self._online and self._client:
            client, timeout = self._client, self.settings.timeout
            if timeout is None and not client.wait(_NOTICE_SECONDS):
                self._warn("waiting for W&B's upload; wandb.timeout=SECONDS limits the wait.")
            self._fault = self._close(timeout)
            self.uploaded = client.events.get("done") or {}
            if self._fault is None:
                lineage = client.events.get("no lineage")
                return lineage and f"W&B did not record this run's input ({lineage})."
            self._go_offline()
        # Writing an offline run needs no server, so wandb.timeout does not cut it short.
        offline_fault = self._close(None)
        if not (fault := self._fault or offline_fault):
            return None
        advice = "The local files are complete."
        if not offline_fault and self.folder.joinpath("wandb").is_dir():
            advice += f" Upload the run with: {self._sync_command()}"
        return f"W&B did not record everything ({fault}). {advice}"

    def _connect(self) -> None:
        settings, root = self.settings, self.folder.resolve()
        project, entity = settings.project, settings.entity
        if "WANDB_SWEEP_ID" in os.environ:  # the sweep decides, for training too
            project = os.environ.get("WANDB_PROJECT", project)
            entity = os.environ.get("WANDB_ENTITY", entity)
        try:
            if self._online:
                self._staging = Path(tempfile.mkdtemp(prefix="samegrid-"))
            environment = client_environment(self._staging or root / "wandb")
            if self.job_type == "train":
                # A sweep's agent names one run, and that must be the one with the certificate.
                for name in ("WANDB_RUN_ID", "WANDB_SWEEP_ID", "WANDB_SWEEP_PARAM_PATH"):
                    environment.pop(name, None)
            environment.setdefault("WANDB_RUN_ID", self._run_id)
            self._client = Connection("verify.tracking.client", environment)
        except OSError as error:
            self._fault = self._fault or str(error)
            return
        run = {"project": project, "entity": entity, "job_type": self.job_type, "dir": str(root)}
        start = {"online": self._online, "group": settings.group or self.job_type, "run": run}
        inherited = os.environ.get("WANDB_TAGS", "").split(",")
        start |= {"name": settings.name, "tags": [*filter(None, inherited), *settings.tags]}
        for line in (_line("start", start | {"config": self._config}), *self._sent):
            self._client.send(line)

    def _check_started(self) -> None:
        if self._online and self._client and "not started" in self._client.events:
            self._fault = self._close(None)
            self._warn(f"W&B is not online ({self._fault}), so this run is recorded offline.")
            self._go_offline()

    def _go_offline(self) -> None:
        """Everything again, under the same id, so that a later sync completes the same run."""
        self._online = False
        self._connect()

    def _close(self, timeout: float | None) -> str | None:
        fault = self._client.close(timeout) if self._client else None
        if self._staging:
            shutil.rmtree(self._staging, ignore_errors=True)
        self._client = self._staging = None
        return fault

    def _send(self, action: str, **arguments: Any) -> None:
        self._check_started()
        if self._client is not None:
            self._client.send(line := _line(action, arguments))
            if self._online:
                self._sent.append(line)

    def _sync_command(self) -> str:
        return f"wandb sync {shlex.quote(str(self.folder / 'wandb'))}/offline-run-*"


def _line(action: str, arguments: dict[str, Any]) -> str:
    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    return json.dumps([action, arguments], default=plain)
