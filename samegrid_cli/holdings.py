"""``--holdings``: the weights before trading."""

from collections.abc import Sequence
from pathlib import Path

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.jobs.console import warn
from samegrid.model.costs import check_holdings


def read_holdings(words: Sequence[str], assets: Sequence[str]) -> list[float]:
    """From ``NAME=WEIGHT`` words or one table. An asset that is left out is not held."""
    if len(words) == 1 and ("=" not in words[0] or Path(words[0]).is_file()):
        return check_holdings(_from_table(Path(words[0]), assets), assets, "--holdings")
    given: dict[str, float] = {}
    for word in words:
        name, equals, value = (part.strip() for part in word.rpartition("="))
        if not equals:
            raise InputError(f"--holdings takes NAME=WEIGHT words or one file; got {word!r}.")
        if name in given:
            raise InputError(f"--holdings gives {name} twice. Keep one.")
        scale = 100 if value.endswith("%") else 1
        given[name] = entries.number(value.removesuffix("%"), f"--holdings {name}") / scale
    return check_holdings(given, assets, "--holdings")


def _from_table(path: Path, assets: Sequence[str]) -> list[float]:
    from samegrid.files.policy_table import read_policy_table

    if not path.exists():
        raise InputError(f"--holdings takes NAME=WEIGHT words or a file; there is no file {path}.")
    table = read_policy_table(path, assets, holdings=True)
    warn(table.notes)
    weights = table.weights[0]
    if 1e-9 < weights.sum() - 1 < table.rounding[0] * (weights != 0).sum():
        warn([f"the holdings add up to {weights.sum():.6g} by rounding, and are scaled to 1."])
        weights = weights / weights.sum()
    return list(weights.tolist())
