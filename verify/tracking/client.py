"""The W&B client's process: one JSON line in, one call on the real client."""

import json
import os
import queue
import sys
import threading
import time
from pathlib import Path
from typing import Any

import wandb

from verify.certificate import Certificate
from verify.tracking.records import certificate_charts, certificate_summary, table


class Session:
    def __init__(
        self,
        mode: Any,
        project: str,
        entity: str | None,
        group: str,
        job_type: str,
        config: dict[str, Any],
    ) -> None:
        self.group, self.online = group, mode == "online"
        private = wandb.Settings(
            host="unrecorded",
            program="samegrid",
            program_relpath="samegrid",
            console="off",
            disable_git=True,
            disable_code=True,
            save_code=False,
            symlink=False,
            x_disable_meta=True,
            x_disable_stats=True,
            x_disable_machine_info=True,
            x_save_requirements=False,
        )
        self.run = wandb.init(
            mode=mode,
            project=project,
            entity=entity,
            group=group,
            job_type=job_type,
            name=f"{group}-{job_type}",
            config=config,
            settings=private,
        )
        for role in ("dual", "policy"):
            self.run.define_metric(f"{role}/step", hidden=True)
            self.run.define_metric(f"{role}/*", step_metric=f"{role}/step")

    def log(self, values: dict[str, float]) -> None:
        self.run.log(values)

    def artifact(self, kind: str, files: dict[str, str]) -> None:
        artifact = wandb.Artifact(f"{self.group}-{kind}", type=kind)
        for name, path in files.items():
            artifact.add_file(path, name=name)
        self.run.log_artifact(artifact)

    def table(self, name: str, header: list[str], rows: list[list[Any]]) -> None:
        self.run.log({name: table(header, rows)})

    def certificate(self, path: str) -> None:
        certificate = Certificate.read(Path(path))
        figures = certificate_summary(certificate)
        # A sweep reads its metric from the history or the summary, so both get the figures.
        self.run.log(
            certificate_charts(certificate)
            | {k: v for k, v in figures.items() if isinstance(v, float | int)}
        )
        self.run.summary.update(figures)

    def lineage(self, reference: str) -> None:
        if self.online:  # offline, the client refuses
            self.run.use_artifact(reference)

    def finish(self, exit_code: int) -> None:
        self.run.finish(exit_code=exit_code)


def _read(messages: queue.SimpleQueue[Any], timeout: float) -> None:
    """Input ends when the job does, however it ends; the client then has only so long."""
    for line in sys.stdin:
        if line.endswith("\n"):
            messages.put(json.loads(line))
    messages.put(["finish", {"exit_code": 1}])
    time.sleep(timeout + 5)
    os._exit(1)


def serve() -> list[Exception]:
    _, settings = json.loads(sys.stdin.readline())
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_read, args=(messages, settings.pop("timeout")), daemon=True).start()
    try:
        session = Session(**settings)
    except Exception as error:
        return [error]
    errors, action = [], ""
    while action != "finish":
        action, arguments = messages.get()
        try:
            getattr(session, action)(**arguments)
        except Exception as error:
            errors.append(error)
    wandb.teardown()
    return errors


if __name__ == "__main__":
    report, sys.stdout = sys.stdout, sys.stderr
    failures = serve()
    if failures:
        print(
            f"{type(failures[0]).__name__}: {failures[0]}".splitlines()[0][:300],
            file=report,
            flush=True,
        )
    os._exit(1 if failures else 0)  # the reader may still be blocked on standard input
