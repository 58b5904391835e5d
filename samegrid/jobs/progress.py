"""Progress bars, on standard error and on the first rank only."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torch import distributed
from tqdm import tqdm

_silent: ContextVar[bool] = ContextVar("silent", default=False)


def progress_bar(label: str | None, total: int, done: int = 0) -> Any:
    """A tqdm bar, which updates seldom when it goes to a log. No label, no bar."""
    other_rank = distributed.is_initialized() and distributed.get_rank() > 0
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        file=sys.stderr,
        leave=False,
        mininterval=0.2 if sys.stderr.isatty() else 15.0,
        disable=label is None or other_rank or _silent.get(),
    )


@contextmanager
def no_progress() -> Iterator[None]:
    """For callers that run many jobs under a bar of their own."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)
