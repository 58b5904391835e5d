"""The process that downloads one artifact."""

import json
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import wandb

from verify.tracking.client import require_key
from verify.tracking.connection import answer, end_client


def download(reference: str, folder: str, scope: dict[str, str]) -> str:
    require_key()
    artifact = wandb.Api(overrides=scope).artifact(reference, type="checkpoints")
    threading.Thread(target=_report_progress, args=(Path(folder),), daemon=True).start()
    artifact.download(root=folder, skip_cache=True)
    return str(artifact.source_qualified_name)


def _report_progress(folder: Path) -> None:
    most = -1
    while True:
        with suppress(OSError):
            if (size := sum(path.stat().st_size for path in folder.rglob("*"))) > most:
                most = size
                answer("working")
        time.sleep(0.25)


def _end_with_job() -> None:
    sys.stdin.read()
    end_client()


if __name__ == "__main__":
    request, version = json.loads(sys.stdin.readline()), None
    threading.Thread(target=_end_with_job, daemon=True).start()
    try:
        version = download(*request)
    except Exception as error:
        answer("error", error)
    answer("done", version)
    end_client()
