"""Flags and overrides that the parsers would accept and a command would then ignore."""

import argparse
import os
import re

from samegrid.errors import InputError
from samegrid.jobs.console import warn
from samegrid_cli.launch.children import is_own_rank
from samegrid_workflows.setup.unused import refuse_impossible, warn_of_ignored

_HYDRA = re.compile(r"[+~]*hydra([./=@]|$)")
_LAUNCHER = re.compile(r"hydra/launcher=|[+~]*hydra\.launcher\.")
_SWEEPER = re.compile(r"hydra/sweeper(/sampler)?=|[+~]*hydra\.sweeper\.")
_FOLDER = re.compile(r"[+~]*hydra\.(run|sweep)\.")
# Taking the last of two would certify something other than what was asked for.
_ONE_ONLY = {
    "--policy": "Keep one, and repeat the command for the other.",
    "--spending": "Keep one; `samegrid spending` compares several.",
}


def is_hydra_override(text: str) -> bool:
    return _HYDRA.match(text) is not None


def is_sweeper_override(text: str) -> bool:
    return _SWEEPER.match(text) is not None


def check_honoured(arguments: argparse.Namespace) -> None:
    for flag, earlier, later in arguments.repeated_flags:
        twice = f"{flag} is given twice, as {earlier} and as {later}."
        if flag in _ONE_ONLY:
            raise InputError(f"{twice} {_ONE_ONLY[flag]}")
        if not is_own_rank():
            warn([f"{twice} The last is used."])
    # FILE... takes every word up to the first flag, overrides too.
    strays = [str(path) for path in getattr(arguments, "file", ()) if not os.path.lexists(path)]
    overrides = [*(word for word in strays if "=" in word), *getattr(arguments, "overrides", ())]
    refuse_impossible(arguments.command, overrides)
    if arguments.command != "weights" and not is_own_rank():  # weights must open its run first
        warn_of_ignored(arguments.command, overrides)
    for text in overrides:
        if not is_hydra_override(text):
            continue
        if _FOLDER.match(text):
            raise InputError(f"{text} has no effect here. Choose the folder with --out.")
        if not (_LAUNCHER.match(text) or is_sweeper_override(text)):
            raise InputError(
                f"{text} has no effect here. Of Hydra's own settings, --multirun takes "
                "hydra/launcher=NAME, hydra/sweeper=NAME and their keys."
            )
        if not getattr(arguments, "multirun", False):
            raise InputError(f"{text} needs --multirun, a flag of `samegrid run` and `train`.")
