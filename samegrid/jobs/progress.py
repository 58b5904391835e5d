"""Progress on standard error, from the first rank: bars in a terminal, plain lines in a log."""

import math
import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

from torch import distributed
from tqdm import tqdm

from samegrid.jobs import LABEL_VARIABLE
from samegrid.jobs.forecast import Forecast, date_work

_LINE_SECONDS = 15.0, 120.0  # lines come more seldom as a job goes on

_silent: ContextVar[bool] = ContextVar("silent", default=False)


class Bar:
    """One stage's count of finished items."""

    def __init__(self, label: str | None, total: int, done: int) -> None:
        self.label, self.total, self.done, self.note = label, total, done, ""
        shown = label is not None and _speaks()
        self._drawn = _drawn_bar(desc=label, total=total, initial=done) if shown else None
        if shown:
            _display.open(self)

    def update(self, count: int = 1) -> None:
        self.done += count
        if self._drawn is not None:
            self._drawn.update(count)
        if self in _display.bars:
            _display.refresh()

    def set_postfix(self, figures: Mapping[str, str], refresh: bool = False) -> None:
        self.note = "".join(f", {name} {value}" for name, value in figures.items())
        if self._drawn is not None:
            self._drawn.set_postfix(figures, refresh=refresh)

    def close(self) -> None:
        if self._drawn is not None:
            self._drawn.close()
        if self in _display.bars:
            _display.bars.remove(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __str__(self) -> str:
        return f"{self.label} {self.done}/{self.total}{self.note}"


class _Display:
    def __init__(self) -> None:
        self.bars: list[Bar] = []
        self.forecast: Forecast | None = None
        self.status: Any = None  # the forecast's line in a terminal
        self.started = self.due = math.inf

    def start(self, started: float) -> None:
        self.started, self.due = started, started + _LINE_SECONDS[0]

    def open(self, bar: Bar) -> None:
        if not self.bars and self.forecast is None:
            self.start(time.monotonic())
        self.bars.append(bar)

    def refresh(self) -> None:
        if (now := time.monotonic()) < self.due:
            return
        outlook = self.forecast.outlook(now) if self.forecast else ""
        if outlook is None:
            return
        if _in_terminal():
            if outlook:
                if self.status is None:
                    self.status = _drawn_bar(bar_format="{desc}")
                self.status.set_description_str(outlook)
            self.due = now + 1
            return
        parts = [outlook, *map(str, self.bars)]
        label = os.environ.get(LABEL_VARIABLE, "progress")
        print(f"{label}: {'; '.join(filter(None, parts))}", file=sys.stderr, flush=True)
        soonest, latest = _LINE_SECONDS
        self.due = now + min(latest, max(soonest, (now - self.started) / 10))


_display = _Display()


def progress_bar(label: str | None, total: int, done: int = 0) -> Bar:
    """No label, no bar."""
    return Bar(label, total, done)


@contextmanager
def expecting(work: float, started: float) -> Iterator[None]:
    """Forecast a job that has ``work`` left to do, in the units of ``forecast.date_work``.

    ``started`` is the job's start on ``time.monotonic``. Inside another, it revises that one,
    and ends it.
    """
    if not _speaks():
        yield
        return
    outer = _display.forecast
    if outer is None:
        _display.start(started)
    _display.forecast = outer or Forecast(started)
    _display.forecast.expect(work)
    try:
        yield
    finally:
        if _display.status is not None:
            _display.status.close()
        _display.forecast = _display.status = None


def simulated(paths: int, width: int = 1) -> None:
    """One date of ``paths`` paths is done. This keeps a long item's progress moving."""
    if _display.forecast is not None:
        _display.forecast.advance(date_work(paths, width), time.monotonic())
        _display.refresh()


@contextmanager
def no_progress() -> Iterator[None]:
    """For callers that run many jobs under a bar of their own."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def _speaks() -> bool:
    other_rank = distributed.is_initialized() and distributed.get_rank() > 0
    return not other_rank and not _silent.get()


def _in_terminal() -> bool:
    notebook = "ipykernel" in sys.modules
    return (sys.stderr.isatty() or notebook) and LABEL_VARIABLE not in os.environ


def _drawn_bar(**options: Any) -> Any:
    return (
        tqdm(file=sys.stderr, leave=False, mininterval=0.2, **options) if _in_terminal() else None
    )
