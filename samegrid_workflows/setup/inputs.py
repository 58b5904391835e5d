"""What a command starts from: a problem, settings, and a new folder or a finished one."""

from collections.abc import Sequence
from pathlib import Path

from samegrid.errors import InputError
from samegrid.runs.defaults import defaults_for
from samegrid.runs.folder import RunFolder, unused_path
from samegrid_workflows.setup.config import Config, compose_config, later_config
from samegrid_workflows.setup.problem_argument import (
    ProblemArgument,
    is_problem_override,
    read_problem_argument,
)
from verify.settings import stored_config


def read_inputs(
    problem: str, overrides: list[str], resumed: RunFolder | None = None
) -> tuple[ProblemArgument, Config]:
    given = read_problem_argument(problem, [o for o in overrides if is_problem_override(o)])
    settings = [o for o in overrides if not is_problem_override(o)]
    return given, compose_config(settings, defaults_for(given.document, resumed))


def finished_run_config(source: RunFolder, overrides: Sequence[str]) -> Config:
    """A run decides how it is verified and its W&B group, but not where anything is sent."""
    if not source.root.is_dir():
        raise InputError(f"{source.root} is not a run folder: there is no such folder.")
    stored = stored_config(source)
    whole = source.read_config() if source.config.exists() else {}
    tracking = whole.get("wandb") if isinstance(whole.get("wandb"), dict) else {}
    stored["wandb"] = {key: (tracking or {}).get(key) for key in ("project", "group")}
    stored["recipe"] = whole.get("recipe")
    return later_config(stored, overrides).grouped(source.root.resolve().name, None)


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
