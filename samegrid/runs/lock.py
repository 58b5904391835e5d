"""The lock that keeps a second job out of a folder."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from samegrid.errors import InputError

LOCK_NAME = ".lock"
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
_RENEW_SECONDS, _LEASE_SECONDS = 1.0, 30.0


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """Keep other jobs out. The lock ends with the job that holds it, however that ends."""
    from filelock import FileLock, Timeout  # slow to import, and most refusals need no lock

    with ExitStack() as held:
        try:
            root.mkdir(parents=True, exist_ok=True)
            try:
                # filelock's own fallback is a marker that outlives a job killed on another node.
                held.enter_context(FileLock(root / LOCK_NAME, timeout=0, fallback_to_soft=False))
            except OSError as error:
                if error.errno not in _NO_FLOCK:
                    raise
                held.enter_context(_leased(root))
        except Timeout:
            raise InputError(
                f"another job is working in {root}. Wait for it, or choose another --out."
            ) from None
        except OSError as error:
            raise InputError(
                f"cannot write in {root}: {error.strerror}. Choose another folder with --out."
            ) from None
        yield


@contextmanager
def _leased(root: Path) -> Iterator[None]:
    """For a mount without ``flock``: a file that its holder keeps renewing."""
    from filelock import SoftFileLease

    path, renewals = root / f"{LOCK_NAME}.lease", set()

    def is_renewed() -> bool:
        with suppress(FileNotFoundError):
            renewals.add(path.stat().st_mtime_ns)
        return len(renewals) > 1

    def give_up(_: object) -> None:  # this job was suspended, and seemed dead
        os.write(2, f"error: another job has taken over {root}.\n".encode())
        os._exit(1)

    lease = SoftFileLease(
        path,
        lease_duration=_LEASE_SECONDS,
        heartbeat_interval=_RENEW_SECONDS,
        on_compromise=give_up,
    )
    with lease.acquire(timeout=2 * _LEASE_SECONDS, cancel_check=is_renewed):
        yield
