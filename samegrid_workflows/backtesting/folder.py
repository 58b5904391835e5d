"""A backtest's folder, which is new or holds the same backtest unfinished."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from samegrid.errors import InputError
from samegrid.runs.folder import RunFolder

REFITS, PICTURE, RECORD = "refits", "backtest.png", "backtest.json"


def check_unused(root: Path, resume: bool) -> None:
    """Nothing is written, so that a later refusal leaves no folder behind."""
    contents = {path.name for path in RunFolder(root).contents()}
    unfinished = REFITS in contents and RECORD not in contents
    if contents and not (resume and unfinished):
        fix = ", or add --resume to continue it" if unfinished else ""
        raise InputError(
            f"{root} already exists and is never overwritten. Choose another --out{fix}."
        )
    place = next(path for path in (root, *root.absolute().parents) if os.path.lexists(path))
    if not (place.is_dir() and os.access(place, os.W_OK | os.X_OK)):
        raise InputError(f"cannot write in {root}. Choose another folder with --out.")


@contextmanager
def claimed(root: Path, resume: bool) -> Iterator[None]:
    from samegrid.jobs import ranks

    def claim() -> None:
        held.enter_context(RunFolder(root).locked())
        check_unused(root, resume)  # another job may have come and gone meanwhile
        (root / REFITS).mkdir(exist_ok=True)

    with ExitStack() as held:
        ranks.on_first(claim)
        yield
