"""``samegrid train`` and ``samegrid run``."""

import argparse
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

from samegrid.errors import InputError
from samegrid.runs.folder import RunFolder, unused_path
from samegrid_cli import launch
from samegrid_cli.config import Config, compose_config
from samegrid_cli.problem_argument import (
    ProblemArgument,
    is_problem_override,
    read_problem_argument,
)
from samegrid_cli.process import is_first, warn
from samegrid_cli.tracked import tracked


def execute(arguments: argparse.Namespace) -> int:
    if arguments.resume and arguments.out is None:
        raise InputError("--resume needs --out DIR, the folder to continue.")
    if arguments.multirun:
        from samegrid_cli.multirun import sweep

        return sweep(arguments)
    given, config = read_inputs(arguments.problem, arguments.overrides)
    if launch.needs_ranks(config.trainer):
        if arguments.out is not None:
            check_unused(RunFolder(arguments.out), arguments.resume)
        return launch.run_ranks(arguments.argv, config.trainer.devices)
    warn(given.warnings)
    if arguments.out is not None and not launch.launched():
        check_unused(RunFolder(arguments.out), arguments.resume)
    with launch.joined(config.trainer), ExitStack() as held:
        from samegrid.jobs import ranks

        folder, config = ranks.on_first(lambda: _claim(arguments, given, config, held))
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
            lineage=f"{config.wandb.group}-checkpoints:latest",
        )


def read_inputs(problem: str, overrides: list[str]) -> tuple[ProblemArgument, Config]:
    given = read_problem_argument(problem, [o for o in overrides if is_problem_override(o)])
    return given, compose_config([o for o in overrides if not is_problem_override(o)])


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


def new_folder(title: str) -> Path:
    """Creating it is the claim, so two jobs cannot choose the same one."""
    while True:
        try:
            (path := unused_path(Path("runs") / title)).mkdir(parents=True)
        except FileExistsError:
            if not Path("runs").is_dir():
                raise InputError("runs is a file here. Choose a folder with --out.") from None
        else:
            return path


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
    with tracked(config, folder, "train", given.document) as tracker:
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
