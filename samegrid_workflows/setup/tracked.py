"""A W&B run around one job, on the first rank only."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

from samegrid.jobs.console import is_first, warn
from samegrid.runs.folder import RunFolder
from samegrid_workflows.setup.config import Config
from verify.tracking import Tracker


@contextmanager
def tracked(
    config: Config, folder: RunFolder, job_type: str, problem: dict[str, Any] | None = None
) -> Iterator[Tracker]:
    resolved = asdict(config)
    if problem is not None:
        resolved["problem"] = {
            key: value for key, value in problem.items() if not isinstance(value, dict)
        }
    settings = config.wandb if is_first() else replace(config.wandb, mode="off")
    tracker = Tracker(settings, folder.root, job_type, resolved, lambda message: warn([message]))
    failed = True
    try:
        yield tracker
        failed = False
    finally:
        warn([tracker.finish(failed)])
