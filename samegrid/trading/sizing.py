"""The default sizes for a problem with costs. They depend on its assets and dates alone."""

from collections.abc import Mapping
from typing import Any

_ROWS_A_STEP = 12_000  # paths times dates times assets, each with so many more for the path itself
_PATH_OVERHEAD = 1


def trading_defaults(document: Mapping[str, Any]) -> dict[str, Any]:
    """The ``recipe`` and ``verify`` settings that differ from those without costs."""
    rows = document["steps"] * (len(document["market"]["assets"]) + _PATH_OVERHEAD)
    paths = min(256, max(16, 8 * round(_ROWS_A_STEP / rows / 8)))
    dual = {"steps": 1200, "paths": paths, "learning_rate": 3e-3, "select_every": 240}
    return {
        "recipe": {"dual": dual, "policy": {"steps": 0}, "selection_paths": 512},
        "verify": {"paths": 16384, "calibration_paths": 512, "baseline_paths": 1024},
    }
