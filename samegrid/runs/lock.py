"""Who may write in a folder."""

import errno
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from samegrid.errors import InputError

LOCK_NAME = ".lock"
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
_RENEW_SECONDS, _LEASE_SECONDS = 1.0, 30.0
_RELEASED = "released"


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """Keep other jobs out. The lock ends with the job that holds it, however that ends."""
    with ExitStack() as held:
        try:
            root.mkdir(parents=True, exist_ok=True)
            if not _take_flock(root, held):
                held.enter_context(_leased(root))
        except (BlockingIOError, FileExistsError) as error:
            if not root.is_dir():
                raise _unwritable(root, error) from None
            raise InputError(
                f"another job is working in {root}. Wait for it, or choose another --out."
            ) from None
        except OSError as error:
            raise _unwritable(root, error) from None
        yield


def _unwritable(root: Path, error: OSError) -> InputError:
    return InputError(
        f"cannot write in {root}: {error.strerror}. Choose another folder with --out."
    )


def _take_flock(root: Path, held: ExitStack) -> bool:
    """False where the system or the mount has no ``flock``."""
    try:
        import fcntl
    except ImportError:
        return False
    # A received folder could have a link here.
    descriptor = os.open(root / LOCK_NAME, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    held.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _NO_FLOCK:
            return False
        raise
    return True


@contextmanager
def _leased(root: Path) -> Iterator[None]:
    """A file that its holder keeps rewriting.

    Leases are numbered and the highest holds, so of two jobs that find one abandoned, only one
    can create the next.
    """
    last = _last_number(root)
    if last and _is_held(_lease(root, last)):
        raise BlockingIOError
    own, released = last + 1, threading.Event()
    with _lease(root, own).open("xb", buffering=0) as file:

        def write(state: str) -> None:
            file.seek(0)
            file.write(f"{_machine()} {os.getpid()} {state:>20}\n".encode())
            os.fsync(file.fileno())

        def renew() -> None:
            while not released.wait(_RENEW_SECONDS):
                with suppress(OSError):
                    if _last_number(root) > own:  # this job was suspended, and seemed dead
                        os.write(2, f"error: another job has taken over {root}.\n".encode())
                        os._exit(1)
                    write(str(time.monotonic_ns()))

        write("0")
        if _last_number(root) != own:
            raise BlockingIOError
        _lease(root, last).unlink(missing_ok=True)
        renewal = threading.Thread(target=renew, daemon=True)
        renewal.start()
        try:
            yield
        finally:
            released.set()
            renewal.join()
            with suppress(OSError):
                write(_RELEASED)


def _is_held(lease: Path) -> bool:
    """Watches for a renewal, since the clocks of two nodes cannot be compared."""
    deadline = time.monotonic() + _LEASE_SECONDS
    try:
        first = lease.read_bytes()
        match first.decode(errors="replace").split():
            case [_, _, state] if state == _RELEASED:
                return False
            case [machine, pid, _] if machine == _machine() and _has_ended(pid):
                return False
        while time.monotonic() < deadline:
            time.sleep(_RENEW_SECONDS / 4)
            if (now := lease.read_bytes()) != first:
                return _RELEASED.encode() not in now
    except FileNotFoundError:  # another job has just taken over
        return True
    return False


def _has_ended(pid: str) -> bool:
    if os.name == "posix":
        try:
            os.kill(int(pid), 0)
        except (OSError, ValueError, OverflowError) as error:
            return isinstance(error, ProcessLookupError)
    return False


def _machine() -> str:
    """Where a process id means one process: containers may share a host name."""
    namespace = Path("/proc/self/ns/pid")
    return f"{socket.gethostname()}/{namespace.stat().st_ino if namespace.exists() else 0}"


def _lease(root: Path, number: int) -> Path:
    return root / f"{LOCK_NAME}.{number}"


def _last_number(root: Path) -> int:
    numbers = (path.suffix[1:] for path in root.glob(f"{LOCK_NAME}.*"))
    return max((int(number) for number in numbers if number.isdecimal()), default=0)
