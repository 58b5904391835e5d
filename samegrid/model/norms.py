"""Limits on a norm of the weights: gross exposure, tracking error and volatility.

Proof: docs/limits.md, "Why the certificate holds".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

GROSS, TRACKING_ERROR, VOLATILITY = "gross.max", "tracking_error.max", "volatility.max"
KEYS = {GROSS: "max_gross", TRACKING_ERROR: "max_tracking_error", VOLATILITY: "max_volatility"}
_SMALLEST_SCALE = 0.01


@dataclass(frozen=True, eq=False)
class NormLimit:
    """``Σ|π| ≤ limit``, or for a limit on risk ``|Aᵀ(π - centre)| ≤ limit``."""

    name: str
    limit: float
    centre: NDArray[np.float64]

    @property
    def on_risk(self) -> bool:
        return self.name != GROSS

    @property
    def scale(self) -> float:
        """What counts as one unit of weight in tolerances and relaxations."""
        return max(self.limit, _SMALLEST_SCALE) if self.on_risk else 1.0


def norm_limits(document: dict[str, Any], assets: int) -> tuple[NormLimit, ...]:
    """From a checked ``constraints`` section. Gross exposure comes first."""
    centres = {TRACKING_ERROR: list(document.get("benchmark", {}).values())}
    return tuple(
        NormLimit(name, document[key], np.array(centres.get(name, [0.0] * assets)))
        for name, key in KEYS.items()
        if key in document
    )
