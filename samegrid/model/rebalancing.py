"""When a portfolio is traded back to its target. Reading a rule needs no torch."""

import math
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

from samegrid.errors import InputError, suggestion
from samegrid.files import entries

RULES = (
    "always, never, monthly, quarterly, yearly, every=N (dates), band=0.05, band=25%rel, "
    "band=stocks:5%,bonds:2% or quarterly+band=5%"
)
USUAL_RULES = ("always", "quarterly", "yearly", "band=0.02", "band=0.05", "band=0.1", "never")
_TIMES_A_YEAR = {"monthly": 12, "quarterly": 4, "yearly": 1}
_PLAIN = ("always", "never", *_TIMES_A_YEAR)
_MOST_DATES = 10**6
# An asset's name may hold a plus sign.
_JOINT = re.compile(rf"\+\s*(?=band\s*=|every\s*=|(?:{'|'.join(_PLAIN)})\s*(?:\+|$))", re.I)


class Band(NamedTuple):
    """How far a weight may drift from its target: in weight, or as a share of the target."""

    size: float
    relative: bool = False
    asset: str | None = None  # None: every asset that has no band of its own

    def __str__(self) -> str:
        return f"{self.asset + ':' if self.asset else ''}{self.size:.10g}{'rel' * self.relative}"


@dataclass(frozen=True)
class Rebalancing:
    """``dates`` is the N of ``every``. ``bands`` are checked on ``calendar``, or at every date.

    >>> print(Rebalancing.parse("band=5%"))
    band=0.05
    >>> print(Rebalancing.parse("band=25%rel,Bonds:2% + Quarterly"))
    quarterly+band=0.25rel,Bonds:0.02
    """

    kind: str = "always"
    dates: int = 0
    bands: tuple[Band, ...] = ()
    calendar: "Rebalancing | None" = None

    @classmethod
    def parse(cls, rule: "str | Rebalancing") -> "Rebalancing":
        if isinstance(rule, Rebalancing):
            return rule
        parts = [cls._parse_one(part) for part in _JOINT.split(str(rule))]
        if len(parts) == 1:
            return parts[0]
        calendar, *others, band = sorted(parts, key=lambda part: part.kind == "band")
        if others or band.kind != "band" or calendar.kind not in ("every", *_TIMES_A_YEAR):
            raise InputError(
                f"the rebalancing rules {' and '.join(map(str, parts))} do not combine; only a "
                "calendar and a band do. `samegrid rebalance` compares several rules."
            )
        return replace(band, calendar=calendar)

    @classmethod
    def _parse_one(cls, rule: str) -> "Rebalancing":
        kind, equals, size = (part.strip() for part in rule.partition("="))
        kind = kind.lower()
        if kind in _PLAIN and not equals:
            return cls(kind)
        if kind == "every" and equals:
            return cls(kind, entries.whole_number(size, "the N of every=N", 1, _MOST_DATES))
        if kind == "band" and equals:
            return cls(kind, bands=tuple(map(_band, size.split(","))))
        hint = suggestion(kind, [*_PLAIN, "every=3", "band=0.05"])
        hint = f" {hint}" if hint.startswith("Did") and not equals else ""
        raise InputError(f"a rebalancing rule is {RULES}; got {entries.describe(rule)}.{hint}")

    def __str__(self) -> str:
        figure = ",".join(map(str, self.bands)) or self.dates
        own = f"{self.kind}={figure}" if figure else self.kind
        return f"{self.calendar}+{own}" if self.calendar else own

    def is_due(self, step: int, step_length: float) -> bool:
        """Whether the calendar calls for a trade. Every rule but a band buys its target today."""
        if self.kind == "every":
            return step % self.dates == 0
        if self.kind in _TIMES_A_YEAR:
            periods = step_length * _TIMES_A_YEAR[self.kind]
            return math.floor(step * periods + 1e-6) > math.floor((step - 1) * periods + 1e-6)
        return self.kind == "always" or (self.kind == "never" and step == 0)

    def checks_bands(self, step: int, step_length: float) -> bool:
        return bool(self.bands) and (self.calendar or Rebalancing()).is_due(step, step_length)

    def bands_of(self, assets: tuple[str, ...]) -> list[list[Band]]:
        """Each asset's bands. Leaving any one of them calls for a trade."""
        for band in self.bands:
            if band.asset is not None and band.asset not in assets:
                raise InputError(
                    f"the rule {self} names the unknown asset {band.asset!r}. "
                    f"{suggestion(band.asset, assets)}"
                )
        shared = [band for band in self.bands if band.asset is None]
        return [[band for band in self.bands if band.asset == name] or shared for name in assets]


def _band(text: str) -> Band:
    asset, _, stated = (part.strip() for part in text.rpartition(":"))
    figure = stated.lower().removesuffix("rel").strip()
    size = entries.number(figure.removesuffix("%"), "the band") / (100 if "%" in figure else 1)
    if not 0 < size < 1:
        fix = f" For {size:g} points, write band={size / 100:g}." if 1 <= size < 100 else ""
        raise InputError(f"a band is a distance in weight, above 0 and below 1; got {stated}.{fix}")
    return Band(size, stated.lower().endswith("rel"), asset or None)
