"""Decoding text files of any usual encoding and line ending."""

import codecs
import re
from pathlib import Path

from samegrid.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]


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


def read_text(path: Path, limit_mb: int, encoding: str | None = None) -> tuple[str, list[str]]:
    """The decoded text with Unix line ends, and a warning if the encoding was a guess.

    ``encoding`` is used for a file that is not Unicode.
    """
    content = read_bytes(path, limit_mb)
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and content[:200].count(0) > len(content[:200]) / 8:
        little = content[1:200:2].count(0) > content[:200:2].count(0)
        marked = "utf-16-le" if little else "utf-16-be"
    warnings = []
    try:
        text = content.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if marked:
            raise InputError(f"{path} is not readable text. Save it as UTF-8.") from None
        if encoding is None:
            if patched := _mostly_utf8(content):
                warnings.append(f"{path.name} mixes UTF-8 with another encoding; check its names.")
                return _with_unix_line_ends(patched), warnings
            encoding = _guess_encoding(content)
            warnings.append(
                f"{path.name} is not UTF-8 and was read as {encoding}; check its names, or save "
                "it as UTF-8."
            )
        try:
            text = content.decode(encoding, errors="replace" if warnings else "strict")
        except (LookupError, UnicodeError):
            raise InputError(f"{path} cannot be read in the encoding {encoding!r}.") from None
    return _with_unix_line_ends(text), warnings


def _with_unix_line_ends(text: str) -> str:
    # A doubled mark and a doubled carriage return come from saving a file twice over.
    return re.sub(r"\r\r?\n|\r", "\n", text.lstrip("\ufeff")).rstrip("\0\x1a")


def _mostly_utf8(content: bytes) -> str | None:
    """The text of a UTF-8 file into which a few cp1252 letters were pasted."""
    text = content.decode("utf-8", errors="surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    strays = len(stray.findall(text, 0, 2**20))
    if len(re.findall("[^\0-\x7f]", text[: 2**20])) < 2 * strays or not strays:
        return None
    return stray.sub(lambda c: bytes([ord(c[0]) & 0xFF]).decode("cp1252", errors="replace"), text)


def _guess_encoding(content: bytes) -> str:
    """Western text has lone accented letters; other scripts have runs of them."""
    if not re.search(rb"(?:[\x81-\x9f\xa1-\xff][\x40-\xff]){2}[\x80-\xff]|[\x80-\xff]{4}", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    foreign = b"\n".join(line for line in content[: 2**20].splitlines() if not line.isascii())
    best = from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
