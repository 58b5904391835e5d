"""Atomic writes, so that an interruption never leaves half a file."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from samegrid.errors import Failure


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write beside the target, flush to disk, then rename over it."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)  # a received folder could have a link here
        with partial.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise Failure(
            f"cannot write {path}: {error.strerror}. Earlier files are unchanged."
        ) from None


def strict_json(content: Any) -> str:
    return json.dumps(content, allow_nan=False, ensure_ascii=False, indent=1) + "\n"
