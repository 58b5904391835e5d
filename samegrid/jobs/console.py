"""Which process of a job prints, and its warnings. This module does not load torch."""

import os
import sys
from collections.abc import Iterable

command_started: float | None = None
"""On ``time.monotonic``. None in a Python session, where a job starts when it is called."""


def is_first() -> bool:
    """Whether this process speaks for the job."""
    return os.environ.get("RANK", "0") == "0" or "WORLD_SIZE" not in os.environ


def warn(messages: Iterable[str | None]) -> None:
    for message in messages:
        if message and is_first():
            print(f"warning: {message}", file=sys.stderr, flush=True)


def note(messages: Iterable[str]) -> None:
    """How an input was read. It goes to stderr, so that JSON on stdout stays whole."""
    for message in messages if is_first() else ():
        print(message, file=sys.stderr, flush=True)
