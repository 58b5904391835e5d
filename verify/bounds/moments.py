"""A sample's mean, spread and extremes, in a form that merges without losing digits.

Proof: docs/method.md, "Confidence".
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Moments:
    count: int
    mean: float
    squares: float  # Σ (x - mean)²
    smallest: float
    largest: float
    far_below: float = 0.0  # the mean excess over those two that ``FarPaths`` show
    far_above: float = 0.0

    @classmethod
    def of(cls, sample: Tensor) -> "Moments":
        return cls.of_rows(sample[None])[0] if len(sample) else cls(0, 0, 0, math.inf, -math.inf)

    @classmethod
    def of_rows(cls, samples: Tensor) -> list["Moments"]:
        mean = samples.mean(1)
        squares = (samples - mean[:, None]).square().sum(1)
        table = torch.stack([mean, squares, samples.amin(1), samples.amax(1)], dim=1)
        return [cls(samples.shape[1], *row) for row in table.tolist()]

    def __add__(self, other: "Moments") -> "Moments":
        """The moments of both samples together (Chan, Golub and LeVeque's update)."""
        count, gap = self.count + other.count, other.mean - self.mean
        return Moments(
            count,
            self.mean + gap * other.count / count,
            self.squares + other.squares + gap * gap * self.count * other.count / count,
            min(self.smallest, other.smallest),
            max(self.largest, other.largest),
        )

    def __neg__(self) -> "Moments":
        extremes = -self.largest, -self.smallest, self.far_above, self.far_below
        return Moments(self.count, -self.mean, self.squares, *extremes)

    @property
    def finite(self) -> bool:
        return math.isfinite(self.mean) and math.isfinite(self.squares)

    @property
    def variance(self) -> float:
        return self.squares / (self.count - 1)

    @property
    def standard_error(self) -> float:
        return math.sqrt(self.variance / self.count)

    def effective_count(self, floor: float = 0.0) -> float:
        """``(Σx)² / Σx²`` of a non-negative sample plus ``floor``: the paths that carry it."""
        level = self.mean + floor
        if not self.finite or level <= 0:
            return 0.0
        return self.count / (1 + self.squares / self.count / level / level)
