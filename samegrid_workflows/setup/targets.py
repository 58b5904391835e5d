"""Where a job's results go, without overwriting any or leaving an empty folder."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from samegrid.errors import InputError
from samegrid.files import arguments
from samegrid.runs.folder import RunFolder, unused_path


def claim_target(
    source: RunFolder, root: Path | None, policy: str | None, rule: str | None, held: ExitStack
) -> RunFolder:
    """Choose and lock an audit's folder. A user's policy never replaces the run's certificate."""
    if root is None or root.resolve() == source.root.resolve():
        root = source.root
        if policy:
            words = Path(policy).stem, rule
            name = re.sub(r"[^\w-]+", "_", "-".join(filter(None, words)).rstrip("%"))
            root = unused_path(source.root / "audits" / name)
    target = RunFolder(root)
    taken = [target.certificate, target.report, target.config] if root != source.root else []
    held.enter_context(removed_if_empty(target))
    held.enter_context(target.locked())
    if any(path.exists() for path in taken):
        raise InputError(
            f"{root} already holds results, which are never overwritten. Choose another --out."
        )
    return target


def check_new_file(path: Path | None) -> None:
    """Refuse, before any work is done, a file that exists or could not be written."""
    if path is None:
        return
    if os.path.lexists(path):
        raise InputError(f"{path} already exists and is never overwritten. Choose another name.")
    above = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if not above.is_dir():
        raise InputError(f"cannot write {path}: {above} is not a folder. Choose another place.")
    try:  # permissions alone miss a read-only mount and a name that is too long
        with tempfile.TemporaryDirectory(dir=above, prefix=".samegrid-") as trial:
            (Path(trial) / f".{path.name}.partial").touch()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another place.") from None


def result_files(folder: str | Path | None, job: str) -> list[Path]:
    """The new files in ``folder`` for a job's JSON and its table; none without a folder."""
    suffixes = () if folder is None else ("json", "csv")
    files = [arguments.path(folder, "folder") / f"{job}.{suffix}" for suffix in suffixes]
    for file in files:
        check_new_file(file)
    return files


@contextmanager
def removed_if_empty(target: RunFolder) -> Iterator[None]:
    created = [path for path in (target.root, *target.root.parents) if not path.exists()]
    try:
        yield
    finally:
        if created and not target.contents():
            shutil.rmtree(target.root, ignore_errors=True)
            with suppress(OSError):
                for parent in created[1:]:
                    parent.rmdir()
