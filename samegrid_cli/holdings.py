"""``--holdings``: the weights before trading."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.model.position_files import GivenHoldings, read_holdings


def given_holdings(arguments: argparse.Namespace, assets: Sequence[str]) -> GivenHoldings | None:
    """From ``NAME=WEIGHT`` words or from files. An asset that is left out is not held."""
    words, options = arguments.holdings, (arguments.map, arguments.column, arguments.sheet)
    if words and all("=" not in word or Path(word).is_file() for word in words):
        for word in [word for word in words if not Path(word).exists()][:1]:
            raise InputError(f"--holdings: there is no file {word}, nor is that NAME=WEIGHT.")
        entries.distinct([str(Path(word).resolve()) for word in words], "--holdings")
        return read_holdings(words, assets, *options, key="--holdings")
    if any(option is not None for option in options):
        raise InputError("--map, --column and --sheet need --holdings FILE. Add that.")
    return read_holdings(_by_name(words), assets, key="--holdings") if words else None


def _by_name(words: Sequence[str]) -> dict[str, float]:
    given: dict[str, float] = {}
    for word in words:
        name, equals, value = (part.strip() for part in word.rpartition("="))
        if not equals:
            raise InputError(f"--holdings takes NAME=WEIGHT words or files; got {word!r}.")
        if name in given:
            raise InputError(f"--holdings gives {name} twice. Keep one.")
        scale = 100 if value.endswith("%") else 1
        given[name] = entries.number(value.removesuffix("%"), f"--holdings {name}") / scale
    return given
