"""Notes and warnings on how a file was read, and helpers for wording them."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass
class Remarks:
    """``notes`` state how the files were read; ``warnings`` ask for a second look."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


def listing(items: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(str(item) for item in items[:most])
    return f"{shown} and {len(items) - most} more" if len(items) > most else shown


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def printable(text: str) -> str:
    """Without the line breaks and control characters that could end a comment."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
