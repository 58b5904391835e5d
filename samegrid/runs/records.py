"""Files of primitives and tensors, which are read without running anything in them."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from samegrid.errors import InputError
from samegrid.files.storage import write_atomically
from samegrid.files.text import read_bytes
from samegrid.runs.formats import NEWEST_FORMAT

MAX_CHECKPOINT_MB = 512


def save_record(path: Path, role: str, content: dict[str, Any]) -> None:
    """It is marked as format 1 unless ``content`` has a ``format``."""
    buffer = io.BytesIO()
    torch.save({"samegrid": role, "format": 1, **content}, buffer)
    write_atomically(path, buffer.getvalue())


def load_record(path: Path, role: str) -> dict[str, Any]:
    """Read a record without running anything in it."""
    content = io.BytesIO(read_bytes(path, MAX_CHECKPOINT_MB))
    try:
        # torch.load does not check the archive's checksums.
        with zipfile.ZipFile(content) as archive, warnings.catch_warnings(action="ignore"):
            if sum(entry.file_size for entry in archive.infolist()) > MAX_CHECKPOINT_MB * 2**20:
                raise ValueError
            if archive.testzip() is not None:
                raise ValueError
            content.seek(0)
            record = torch.load(content, map_location="cpu", weights_only=True)
    except Exception:
        raise InputError(
            f"{path} is truncated, damaged or not a samegrid checkpoint. Copy it again."
        ) from None
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        raise InputError(f"{path} is not a samegrid checkpoint.")
    if record["format"] > NEWEST_FORMAT:
        raise InputError(
            f"{path} has format {record['format']}, newer than the format {NEWEST_FORMAT} that "
            "this samegrid reads. Upgrade samegrid."
        )
    if record.get("samegrid") != role:
        raise InputError(f"{path} is not a samegrid {role} checkpoint.")
    return record
