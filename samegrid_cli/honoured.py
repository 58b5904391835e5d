"""Overrides that Hydra would accept and a command would then ignore."""

import argparse
import re

from samegrid.errors import InputError

_HYDRA = re.compile(r"[+~]*hydra([./=@]|$)")
_LAUNCHER = re.compile(r"hydra/launcher=|[+~]*hydra\.launcher\.")
_FOLDER = re.compile(r"[+~]*hydra\.(run|sweep)\.")
# `weights` audits one state on one CPU, with no verdict and no record. What asks for that passes.
_NOT_FOR_WEIGHTS = re.compile(
    r"\+*(tolerance\.|wandb\.mode=online|trainer\.(accelerator=(cuda|gpu)|\w+=(?!1$)\d))"
)


def is_hydra_override(text: str) -> bool:
    return _HYDRA.match(text) is not None


def check_honoured(arguments: argparse.Namespace) -> None:
    for text in getattr(arguments, "overrides", ()):
        if arguments.command == "weights" and _NOT_FOR_WEIGHTS.match(text):
            raise InputError(f"{text} has no effect on `samegrid weights`. Leave it out.")
        if not is_hydra_override(text):
            continue
        if _FOLDER.match(text):
            raise InputError(f"{text} has no effect here. Choose the folder with --out.")
        if not _LAUNCHER.match(text):
            raise InputError(
                f"{text} has no effect here. Of Hydra's own settings, --multirun takes "
                "hydra/launcher=NAME and hydra.launcher.KEY=VALUE."
            )
        if not getattr(arguments, "multirun", False):
            raise InputError(f"{text} needs --multirun, a flag of `samegrid run` and `train`.")
