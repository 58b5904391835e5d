"""Users' text files, however they were saved."""

import codecs
from pathlib import Path

from samegrid.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit_mb: int) -> bytes:
    """The file's content, refused at once if it is missing or over the size limit."""
    try:
        with path.open("rb") as file:
            content = file.read(limit_mb * 2**20 + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    if len(content) > limit_mb * 2**20:
        raise InputError(f"{path} is over the size limit of {limit_mb} MB.")
    return content


def read_text(path: Path, limit_mb: int) -> tuple[str, list[str]]:
    """The decoded text with Unix line ends, and a warning if the encoding was a guess."""
    content = read_bytes(path, limit_mb)
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and b"\0" in content[:200]:
        marked = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    warnings = []
    try:
        text = content.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if marked:
            raise InputError(f"{path} is not readable text. Save it as UTF-8.") from None
        text = content.decode("cp1252", errors="replace")
        warnings.append(f"{path.name} is not UTF-8 and was read as cp1252; check its names.")
    return text.replace("\r\n", "\n").replace("\r", "\n"), warnings
