"""When a portfolio is traded back to its target. Reading a rule needs no torch."""

import math
from dataclasses import dataclass

from samegrid.errors import InputError, suggestion
from samegrid.files import entries

RULES = "always, never, monthly, quarterly, yearly, every=N (dates) or band=0.05"
USUAL_RULES = ("always", "quarterly", "yearly", "band=0.02", "band=0.05", "band=0.1", "never")
_TIMES_A_YEAR = {"monthly": 12, "quarterly": 4, "yearly": 1}
_PLAIN = ("always", "never", *_TIMES_A_YEAR)
_MOST_DATES = 10**6


@dataclass(frozen=True)
class Rebalancing:
    """``size`` is the number of dates of ``every``, or the distance of ``band``.

    >>> print(Rebalancing.parse("band=5%"))
    band=0.05
    """

    kind: str = "always"
    size: float = 0.0

    @classmethod
    def parse(cls, rule: "str | Rebalancing") -> "Rebalancing":
        if isinstance(rule, Rebalancing):
            return rule
        kind, equals, size = (part.strip() for part in str(rule).lower().partition("="))
        if kind in _PLAIN and not equals:
            return cls(kind)
        if kind == "every" and equals:
            return cls(kind, entries.whole_number(size, "the N of every=N", 1, _MOST_DATES))
        if kind == "band" and equals:
            return cls(kind, _band(size))
        hint = suggestion(kind, [*_PLAIN, "every=3", "band=0.05"])
        hint = f" {hint}" if hint.startswith("Did") and not equals else ""
        raise InputError(f"a rebalancing rule is {RULES}; got {entries.describe(rule)}.{hint}")

    def __str__(self) -> str:
        return f"{self.kind}={self.size:.10g}" if self.size else self.kind

    def is_due(self, step: int, step_length: float) -> bool:
        """Whether the calendar calls for a trade. Every rule but a band buys its target today."""
        if self.kind == "every":
            return step % int(self.size) == 0
        if self.kind in _TIMES_A_YEAR:
            periods = step_length * _TIMES_A_YEAR[self.kind]
            return math.floor(step * periods + 1e-6) > math.floor((step - 1) * periods + 1e-6)
        return self.kind == "always" or (self.kind == "never" and step == 0)


def _band(text: str) -> float:
    band = entries.number(text.removesuffix("%"), "the band") / (100 if text.endswith("%") else 1)
    if not 0 < band < 1:
        fix = f" For {band:g} points, write band={band / 100:g}." if 1 <= band < 100 else ""
        raise InputError(f"a band is a distance in weight, above 0 and below 1; got {text}.{fix}")
    return band
