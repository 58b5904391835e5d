"""Fetching a run's checkpoints from W&B."""

import os
from pathlib import Path

from samegrid.errors import Failure
from verify.tracking.tracker import TrackingSettings, client_environment


def download_run(reference: str, folder: Path, settings: TrackingSettings) -> str:
    """Download the artifact into ``folder``. Returns its exact version, for the lineage."""
    os.environ["WANDB_ERROR_REPORTING"] = client_environment(folder)["WANDB_ERROR_REPORTING"]
    import wandb

    try:
        scope = {"project": settings.project} | (
            {"entity": settings.entity} if settings.entity else {}
        )
        api = wandb.Api(overrides=scope, timeout=max(1, round(settings.timeout)))
        artifact = api.artifact(reference, type="checkpoints")
        artifact.download(root=str(folder))
    except Exception as error:
        raise Failure(f"cannot fetch the artifact {reference} from W&B: {error}") from None
    return str(artifact.source_qualified_name)
