"""Training into a run folder, with its W&B record. Nothing here loads torch before it trains."""

from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

from samegrid.errors import InputError
from samegrid.files.storage import write_atomically
from samegrid.jobs.console import is_first
from samegrid.jobs.imports import preload
from samegrid.runs.folder import RunFolder
from samegrid_workflows.setup.config import Config
from samegrid_workflows.setup.inputs import new_folder
from samegrid_workflows.setup.own_network import OwnNetwork
from samegrid_workflows.setup.problem_argument import ProblemArgument
from samegrid_workflows.setup.tracked import tracked


def check_unused(folder: RunFolder, resume: bool) -> None:
    if resume:
        folder.check_free_for_training()
    elif folder.contents():
        raise InputError(
            f"{folder.root} already exists and is never overwritten. Choose another --out, or "
            "add --resume to continue an interrupted run."
        )


def claim_folder(
    given: ProblemArgument,
    config: Config,
    out: Path | None,
    resume: bool,
    held: ExitStack,
    network: OwnNetwork | None = None,
) -> tuple[RunFolder, Config]:
    folder = RunFolder(out or new_folder(given.title))
    check_unused(folder, resume)
    held.enter_context(folder.locked())
    check_unused(folder, resume)  # another job may have come and gone meanwhile
    config = config.grouped(given.title, [given.document, folder.root.resolve().name])
    config = config.tagged(given.title)
    own = {"network": network.layout_sha256} if network else {}
    folder.claim(given.document, asdict(config) | own)
    return folder, config


def train_folder(
    given: ProblemArgument, config: Config, folder: RunFolder, network: OwnNetwork | None = None
) -> None:
    from samegrid.jobs import ranks

    if ranks.on_first(lambda: all(folder.frozen(role).exists() for role in ("dual", "policy"))):
        from samegrid.runs.frozen import load_run

        # The given problem may be the folder's own file, edited since.
        load_run(folder.root, given.from_python.market if given.from_python else None)
        return
    if is_first():
        _version_file(folder).unlink(missing_ok=True)
    with tracked(config, folder, "train", given.document) as tracker:
        preload("lightning_modules")
        from lightning_modules import train

        train(
            given.problem(),
            folder.root,
            config.recipe,
            config.seed,
            accelerator=config.trainer.accelerator,
            listener=tracker.log,
            network=network.module if network else None,
        )
        files = [
            folder.config,
            folder.problem,
            folder.curves,
            folder.frozen("dual"),
            folder.frozen("policy"),
        ]
        tracker.log_artifact("checkpoints", folder.root, files)
    if version := tracker.uploaded.get("checkpoints"):
        write_atomically(_version_file(folder), version)


def uploaded_version(folder: RunFolder) -> str | None:
    """These checkpoints on W&B. ``:latest`` could be those of another job in the group."""
    file = _version_file(folder)
    return file.read_text("utf-8", "replace") if file.is_file() else None


def _version_file(folder: RunFolder) -> Path:
    return folder.root / "wandb" / "checkpoints-version.txt"
