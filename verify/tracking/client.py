"""The W&B client's process: one JSON line in, one call on the real client."""

import json
import os
import queue
import re
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import wandb

from verify.tracking.connection import answer, end_client
from verify.tracking.settings import short_name

_START_SECONDS = 30.0
_ORPHAN_SECONDS = 35.0  # to mark the run as failed, once the job has died
# The service only logs these, and the run then finishes as if all were well.
_LOST_UPLOAD = re.compile(r"fatal error|error uploading|failed to (log|save|upload)", re.IGNORECASE)


class Session:
    def __init__(
        self,
        online: bool,
        group: str,
        name: str | None,
        tags: list[str],
        run: dict[str, Any],
        config: Any,
    ) -> None:
        self.online = online
        # The runs of a sweep share a group, and each keeps artifacts of its own.
        self.stem = re.sub(r"[^A-Za-z0-9_.-]", "_", f"{group}-{name}") if name else group
        self.uploaded: dict[str, str] = {}
        if online:
            require_key()
            _stage_by_relative_paths()
        private = wandb.Settings(
            host="unrecorded",
            program="samegrid",
            program_relpath="samegrid",
            console="off",
            disable_git=True,
            disable_code=True,
            save_code=False,
            symlink=False,
            init_timeout=_START_SECONDS,
            x_disable_meta=True,
            x_disable_stats=True,
            x_disable_machine_info=True,
            x_save_requirements=False,
        )
        self.run = wandb.init(
            mode="online" if online else "offline",
            group=short_name(group),
            tags=list(dict.fromkeys(tags)),
            name=short_name(name or group, f"-{run['job_type']}"),
            config=config,
            settings=private,
            **run,
        )
        if online:
            threading.Thread(target=self._report_progress, daemon=True).start()
        for role in ("dual", "policy"):
            self.run.define_metric(f"{role}/step", hidden=True)
            self.run.define_metric(f"{role}/*", step_metric=f"{role}/step")

    def log(self, values: dict[str, float]) -> None:
        self.run.log(values)

    def summary(self, figures: dict[str, Any], charts: dict[str, Any] | None = None) -> None:
        # A sweep reads its metric from the history or the summary, so both get the figures.
        numbers = {name: value for name, value in figures.items() if not isinstance(value, str)}
        self.run.log((charts or {}) | numbers)
        self.run.summary.update(figures)

    def artifact(self, kind: str, files: dict[str, str]) -> None:
        artifact = wandb.Artifact(short_name(self.stem, f"-{kind}"), type=kind)
        for name, path in files.items():
            artifact.add_file(path, name=name)
        self.run.log_artifact(artifact)
        if self.online:  # a refusal is raised only to one who waits
            self.uploaded[kind] = artifact.wait().source_qualified_name

    def table(self, name: str, header: list[str], rows: list[list[Any]]) -> None:
        from verify.tracking.records import table

        self.run.log({name: table(header, rows)})

    def certificate(self, path: str) -> None:
        from verify.certificate import CertificateRecord
        from verify.tracking.records import certificate_charts, certificate_summary

        certificate = CertificateRecord.read(Path(path))
        self.summary(certificate_summary(certificate), certificate_charts(certificate))

    def pages(self, pages: dict[str, str]) -> None:
        options: dict[str, Any] = {"inject": False, "data_is_not_path": True}
        self.run.log({name: wandb.Html(page, **options) for name, page in pages.items()})

    def lineage(self, reference: str) -> None:
        if self.online:  # offline, the client refuses
            self.run.use_artifact(reference)

    def finish(self, exit_code: int) -> None:
        log = Path(self.run.settings.log_internal)
        self.run.finish(exit_code=exit_code)
        wandb.teardown()
        for line in log.read_text("utf-8", "replace").splitlines() if self.online else ():
            if '"level":"ERROR' in line and _LOST_UPLOAD.search(line):
                entry = json.loads(line)
                raise OSError(
                    ": ".join(str(entry[key]) for key in ("msg", "error") if key in entry)
                )

    def _report_progress(self) -> None:
        """Tell the job while bytes move, so that it keeps waiting."""
        most, service = 0, self.run._interface
        with suppress(Exception):  # the service ends with the run
            while service is not None:
                time.sleep(0.25)
                state = service.deliver_poll_exit().wait_or(timeout=None).response
                if (sent := state.poll_exit_response.pusher_stats.uploaded_bytes) > most:
                    most = sent
                    answer("working")


def require_key() -> None:
    if not wandb.login(prompt=False, verify=False):
        raise PermissionError("there is no API key: set WANDB_API_KEY or run `wandb login`")
    answer("has key")


def _stage_by_relative_paths() -> None:
    """A manifest is sent with the path of each staged file, and W&B has no setting against it.

    Offline runs keep absolute paths: `wandb sync` silently drops a file that it does not find.
    """
    os.chdir(os.environ["WANDB_DATA_DIR"])  # before the service starts, which reads the files
    stage = wandb.Artifact._add_local_file

    def relatively(*arguments: Any, **options: Any) -> Any:
        entry = stage(*arguments, **options)
        entry.local_path = os.path.relpath(Path(str(entry.local_path)).resolve())
        return entry

    wandb.Artifact._add_local_file = relatively  # type: ignore[method-assign]


def _read(messages: queue.SimpleQueue[Any]) -> None:
    """Input ends when the job does, however it ends; the client then has only so long."""
    for line in sys.stdin:
        if line.endswith("\n"):
            messages.put(json.loads(line))
    messages.put(["finish", {"exit_code": 1}])
    end_client(after=_ORPHAN_SECONDS)


def serve() -> dict[str, str]:
    """Returns the uploaded artifacts' versions."""
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_read, args=(messages,), daemon=True).start()
    action, arguments = messages.get()
    try:
        session = Session(**arguments)
    except Exception as error:
        answer("error", error)
        answer("not started")
        return {}
    while action != "finish":
        answer("working")
        action, arguments = messages.get()
        try:
            getattr(session, action)(**arguments)
        except Exception as error:
            answer("no lineage" if action == "lineage" else "error", error)
    return session.uploaded


if __name__ == "__main__":
    answer("done", serve())
    end_client()
