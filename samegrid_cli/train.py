"""``samegrid train`` and ``samegrid run``."""

import argparse
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

from samegrid.errors import InputError
from samegrid.files.storage import write_atomically
from samegrid.jobs.console import is_first, warn
from samegrid.runs.folder import RunFolder
from samegrid_cli import launch
from samegrid_cli.process import preload
from samegrid_workflows.setup.config import Config
from samegrid_workflows.setup.inputs import new_folder, read_inputs
from samegrid_workflows.setup.problem_argument import ProblemArgument
from samegrid_workflows.setup.tracked import tracked
from samegrid_workflows.setup.workload import Workload


def execute(arguments: argparse.Namespace) -> int:
    if arguments.resume and arguments.out is None:
        raise InputError("--resume needs --out DIR, the folder to continue.")
    if arguments.multirun:
        from samegrid_cli.multirun import sweep

        return sweep(arguments)
    resumed = RunFolder(arguments.out) if arguments.resume else None
    given, config = read_inputs(arguments.problem, arguments.overrides, resumed)
    workload = Workload.of(given.document, config)
    hardware = workload.hardware(trains=True, inputs=[arguments.problem])
    if launch.needs_ranks(hardware):
        if arguments.out is not None:
            check_unused(RunFolder(arguments.out), arguments.resume)
        return launch.run_ranks(arguments.argv, hardware.devices)
    warn(given.warnings)
    if arguments.out is not None and not launch.launched():
        check_unused(RunFolder(arguments.out), arguments.resume)
    with launch.joined(config.trainer), ExitStack() as held:
        from samegrid.jobs import ranks

        workload.spare_threads(trains=True)
        folder, config = ranks.on_first(lambda: _claim(arguments, given, config, held))
        held.enter_context(workload.forecast(folder, verifies=arguments.command == "run"))
        _train(given, config, folder)
        if arguments.command == "train":
            if is_first():
                print(f"Trained. Certify it with: samegrid verify {folder.root}")
            return 0
        from samegrid_cli.audit import audit_run

        market = given.from_python.market if given.from_python else None
        return audit_run(
            folder,
            folder,
            config,
            given.title,
            market=market,
            already_warned=given.warnings,
            blank_limits=given.blank_limits,
            lineage=_uploaded_version(folder),
        )


def check_unused(folder: RunFolder, resume: bool) -> None:
    contents = folder.contents()
    if resume and (folder.config in contents or contents in ([], [folder.problem])):
        return
    if resume:
        raise InputError(f"{folder.root} is not a run folder, so it cannot be resumed.")
    if contents:
        raise InputError(
            f"{folder.root} already exists and is never overwritten. Choose another --out, or "
            "add --resume to continue an interrupted run."
        )


def _claim(
    arguments: argparse.Namespace, given: ProblemArgument, config: Config, held: ExitStack
) -> tuple[RunFolder, Config]:
    folder = RunFolder(arguments.out or new_folder(given.title))
    check_unused(folder, arguments.resume)
    held.enter_context(folder.locked())
    check_unused(folder, arguments.resume)  # another job may have come and gone meanwhile
    config = config.grouped(given.title, [given.document, folder.root.resolve().name])
    folder.claim(given.document, asdict(config))
    return folder, config


def _train(given: ProblemArgument, config: Config, folder: RunFolder) -> None:
    from samegrid.jobs import ranks

    if ranks.on_first(lambda: all(folder.frozen(role).exists() for role in ("dual", "policy"))):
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


def _uploaded_version(folder: RunFolder) -> str | None:
    """These checkpoints on W&B. ``:latest`` could be those of another job in the group."""
    file = _version_file(folder)
    return file.read_text("utf-8", "replace") if file.is_file() else None


def _version_file(folder: RunFolder) -> Path:
    return folder.root / "wandb" / "checkpoints-version.txt"
