"""Fetching a run's checkpoints from W&B."""

import json
import tempfile
from pathlib import Path

from samegrid.errors import Failure
from verify.tracking.connection import Connection, client_environment
from verify.tracking.settings import TrackingSettings


def download_run(reference: str, folder: Path, settings: TrackingSettings) -> str:
    """Download the artifact into ``folder``. Returns its exact version, for the lineage.

    In a process of its own, since W&B's service would outlast the download in this one.
    """
    scope = {"project": settings.project} | ({"entity": settings.entity} if settings.entity else {})
    with tempfile.TemporaryDirectory(prefix="samegrid-", ignore_cleanup_errors=True) as scratch:
        environment = client_environment(Path(scratch)) | {"WANDB_DIR": scratch}
        client = Connection("verify.tracking.download", environment, stall=settings.timeout)
        client.send(json.dumps([reference, str(folder), scope]))
        client.wait_for_key()
        fault = client.close(None)
    if fault:
        raise Failure(f"cannot fetch the artifact {reference} from W&B: {fault}.")
    return str(client.events["done"])
