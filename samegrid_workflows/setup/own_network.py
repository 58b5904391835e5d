"""``--network FILE.py:NAME``. The file is run, so only the command line may name it."""

import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from samegrid.errors import InputError
from samegrid.files.user_code import load_object
from samegrid.jobs.console import warn
from samegrid.jobs.imports import preload

if TYPE_CHECKING:
    from torch import nn

    from samegrid.model.problem import Problem
    from samegrid.runs.recipe import Recipe

_FILE_AND_NAMES = re.compile(r"(.+?\.py):(\w+(?:,\w+(?=,|$))*)(?:,|$)")


def listed_networks(arguments: Sequence[str]) -> list[str]:
    """Each ``FILE.py:NAME`` in words such as ``nets.py:small,large,other.py:wide``."""
    listed = []
    for argument in arguments:
        if not argument or _FILE_AND_NAMES.sub("", argument):
            raise InputError(f"--network takes FILE.py:NAME, as in nets.py:small; got {argument}.")
        for file, names in _FILE_AND_NAMES.findall(argument):
            if not Path(file).is_file():
                raise InputError(f"cannot read {file}: there is no such file.")
            listed += [f"{file}:{name}" for name in names.split(",")]
    return list(dict.fromkeys(listed))


@dataclass(frozen=True)
class OwnNetwork:
    module: "nn.Module"
    layout_sha256: str


def load_network(
    argument: str, problem: "Problem", recipe: "Recipe", seed: int
) -> OwnNetwork | None:
    """None, with a warning, where the problem has nothing to learn."""
    preload("lightning_modules")
    import torch

    from lightning_modules.training import first_module

    torch.manual_seed(seed)  # so that every rank, and a repeated run, starts from the same weights
    network = load_object(argument)
    if not isinstance(network, torch.nn.Module):
        try:
            with redirect_stdout(sys.stderr):
                network = network()
        except Exception as error:
            raise InputError(
                f"calling {argument}() failed: {type(error).__name__}: {error}. It must take no "
                "arguments, and return a torch.nn.Module."
            ) from error
    with warnings.catch_warnings(record=True) as caught:
        module = first_module(problem, recipe, seed, network)
    warn(str(warning.message) for warning in caught)
    return OwnNetwork(network, module.network.layout_sha256()) if module.trainable else None
