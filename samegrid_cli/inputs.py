"""What ``train``, ``run`` and their sweeps start from: a problem, settings and a new folder."""

from pathlib import Path

from samegrid.errors import InputError
from samegrid.runs.defaults import defaults_for
from samegrid.runs.folder import RunFolder, unused_path
from samegrid_cli.config import Config, compose_config
from samegrid_cli.problem_argument import (
    ProblemArgument,
    is_problem_override,
    read_problem_argument,
)


def read_inputs(
    problem: str, overrides: list[str], resumed: RunFolder | None = None
) -> tuple[ProblemArgument, Config]:
    given = read_problem_argument(problem, [o for o in overrides if is_problem_override(o)])
    settings = [o for o in overrides if not is_problem_override(o)]
    return given, compose_config(settings, defaults_for(given.document, resumed))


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
