"""What the user asks of a fit, and what the fit says back about its reading of the files."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Spelling:
    """Settles what a file leaves ambiguous; a file that shows its own spelling keeps it."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None


@dataclass(frozen=True)
class FitRequest:
    """The flags of ``samegrid fit``; ``None`` asks for detection or the default."""

    file: Path
    columns: str | None = None
    kind: str | None = None
    side: Path | None = None
    predictors: Sequence[str] = ()
    rate: str | None = None
    rate_unit: str | None = None
    excess: str | None = None
    first: str | None = None
    last: str | None = None
    every: str | None = None
    table: str | None = None
    side_table: str | None = None
    spelling: Spelling = Spelling()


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
