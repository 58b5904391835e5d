"""Predictor expressions: a column, ``A/B``, or ``log(...)`` of either. They are never evaluated."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samegrid.errors import InputError
from samegrid.history.periods import Calendar
from samegrid.history.series import Column
from samegrid.history.table import Table, look_up, unknown_column
from samegrid.history.timing import PriceDates, known_values

MAX_LENGTH = 200
_GRAMMAR = "A predictor is a column, A/B, or log(...) of either."


@dataclass(frozen=True)
class Predictor:
    """A parsed predictor expression.

    ``operands`` is a column, or a numerator and a denominator. It is empty for a predictor that is
    derived from the sample, which ``expression`` then names.
    """

    expression: str
    operands: tuple[tuple[Table, str], ...]
    logarithm: bool

    @property
    def name(self) -> str:
        """The column's own name, or one that needs no quoting in a shell."""
        names = [name for _, name in self.operands] or [self.expression]
        if len(names) == 1 and not self.logarithm:
            return names[0]
        return re.sub(r"\W+", "_", "log_" * self.logarithm + "_over_".join(names)).strip("_")

    @cached_property
    def columns(self) -> list[Column]:
        return [table.column(name) for table, name in self.operands]

    def values(self, prices: PriceDates, calendar: Calendar, reading: str) -> np.ndarray:
        """The value at each period's last price: NaN where missing, infinite where undefined."""
        for column in self.columns:
            calendar.checked_spacing(column)
        top, *bottom = (known_values(c, prices, calendar.every, reading) for c in self.columns)
        present = np.isfinite([top, *bottom]).all(axis=0)
        with np.errstate(all="ignore"):
            result = top / bottom[0] if bottom else top
            result = np.log(result) if self.logarithm else result
        return np.where(present & ~np.isfinite(result), np.inf, result)


def parse_predictor(expression: str, tables: list[Table]) -> Predictor:
    """An exact column name wins, so ``b/m`` is a column where there is one."""
    text = expression.strip()
    if len(text) > MAX_LENGTH:
        raise InputError(f"--predictor is over the limit of {MAX_LENGTH} characters. {_GRAMMAR}")
    call = None if look_up(text, tables) else re.fullmatch(r"(?:log|ln)\s*\((.*)\)", text, re.I)
    inner = call[1].strip() if call else text
    if found := look_up(inner, tables):
        return Predictor(text, (found,), bool(call))
    cuts = [(inner[:i].strip(), inner[i + 1 :].strip()) for i, c in enumerate(inner) if c == "/"]
    ratios = [
        (numerator, denominator)
        for top, bottom in cuts
        if (numerator := look_up(top, tables)) and (denominator := look_up(bottom, tables))
    ]
    if len(ratios) > 1:
        raise InputError(f"--predictor {text!r} divides in more than one way. Rename a column.")
    if ratios:
        return Predictor(text, ratios[0], bool(call))
    unknown = next((part for cut in cuts[:1] for part in cut if not look_up(part, tables)), inner)
    raise InputError(f"{unknown_column(f'--predictor {text!r}', unknown, tables)} {_GRAMMAR}")


def check_defined(
    predictors: list[Predictor], values: np.ndarray, used: np.ndarray, calendar: Calendar
) -> None:
    for row, index in np.argwhere(np.isinf(values) & used[:, None])[:1]:
        raise InputError(
            f"--predictor {predictors[index].expression!r} is undefined in {calendar.label(row)}: "
            "it divides by zero or takes the log of a value that is not positive. Change it, or "
            "narrow the sample with --from and --to."
        )
