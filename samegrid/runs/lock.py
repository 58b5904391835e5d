"""Who may write in a folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from samegrid.errors import InputError

LOCK_NAME = ".lock"


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """Keep other jobs out. The system drops the lock when a job dies, however it dies."""
    lock = FileLock(root / LOCK_NAME)
    try:
        root.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"another job is working in {root}. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot write in {root}: {error.strerror}. Choose another folder with --out."
        ) from None
    try:
        yield
    finally:
        lock.release()
