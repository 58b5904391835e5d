"""From values to positions in a drawing."""

import math
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class ChartAxis:
    """Puts the values ``low`` and ``high`` at the positions ``start`` and ``end``."""

    low: float
    high: float
    start: float
    end: float

    @classmethod
    def covering(
        cls, values: Iterable[float], start: float, end: float, margin: float = 0.04
    ) -> "ChartAxis":
        ordered = sorted(values)
        low, high = ordered[0], ordered[-1]
        flat = high - low <= 1e-9 * max(abs(low), abs(high), 1e-12)
        room = (0.1 * abs(high) or 1.0) if flat else margin * (high - low)
        return cls(low - room, high + room, start, end)

    def at(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low)
        return round(self.start + share * (self.end - self.start), 1)

    def ticks(self, most: int = 6, least_gap: float = 0.0) -> list[float]:
        """Multiples of 1, 2 or 5 times a power of ten."""
        rough = max((self.high - self.low) / most, least_gap)
        power = 10.0 ** math.floor(math.log10(rough))
        gap = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough * 0.999)
        first, last = math.ceil(self.low / gap), math.floor(self.high / gap + 1e-9)
        return [index * gap for index in range(first, last + 1)]


def polyline(x: ChartAxis, y: ChartAxis, points: Iterable[tuple[float, float]]) -> str:
    return " ".join(f"{x.at(across):g},{y.at(up):g}" for across, up in points)
