"""Where an audit's results go, without overwriting any or leaving an empty folder."""

import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from samegrid.errors import InputError
from samegrid.runs.folder import RunFolder, unused_path


def claim_target(
    source: RunFolder, root: Path | None, policy: str | None, rule: str | None, held: ExitStack
) -> RunFolder:
    """The run's own certificate is only ever replaced by another for its own policy."""
    if root is None or root.resolve() == source.root.resolve():
        root = source.root
        if policy:
            words = Path(policy).stem, rule
            name = re.sub(r"[^\w-]+", "_", "-".join(filter(None, words)))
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
