"""What a file that would not load really is. Nothing in it is run."""

import zipfile
from pathlib import Path
from typing import NamedTuple

from samegrid.errors import InputError


class GraphFormat(NamedTuple):
    name: str
    suffix: str
    writer: str


ONNX = GraphFormat("an ONNX file", ".onnx", "torch.onnx.export")
EXPORTED = GraphFormat("a torch.export file", ".pt2", "torch.export.save")
_SAVED = "a file from torch.save or pickle"
# In this order, since TorchScript has a data.pkl too.
_BY_MEMBER: dict[str, GraphFormat | str] = {
    "archive_format": EXPORTED,
    "serialized_exported_program.json": EXPORTED,
    "constants.pkl": "a TorchScript file",
    "data.pkl": _SAVED,
}


def check_kind(path: Path, wanted: GraphFormat) -> None:
    """Refuse a file that is empty, a broken archive, or of another kind."""
    found = _kind(path)
    if found == wanted:
        return
    if isinstance(found, GraphFormat):
        raise InputError(f"{path} is {found.name}. End its name in {found.suffix}.")
    fix = f"Save the policy with {wanted.writer}."
    if found == _SAVED:
        fix += " For a samegrid checkpoint, give its run's folder."
    raise InputError(f"{path} is {found + ', ' if found else ''}not {wanted.name}. {fix}")


def _kind(path: Path) -> GraphFormat | str | None:
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise InputError(f"{path} is empty. Copy or export it again.")
    if start.startswith(b"PK"):
        try:
            with zipfile.ZipFile(path) as archive:
                members = {name.rpartition("/")[2] for name in archive.namelist()}
        except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError):
            raise InputError(f"{path} is truncated or damaged. Copy or export it again.") from None
        return next((kind for name, kind in _BY_MEMBER.items() if name in members), "a zip archive")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is only a Git LFS pointer. Fetch the file with `git lfs pull`.")
    if start[0] == 0x08:  # the tag of a model's first field, ir_version
        return ONNX
    if start[0] == 0x80:  # a pickle's protocol
        return _SAVED
    return "text" if all(byte >= 32 or byte in b"\t\r\n" for byte in start) else None
