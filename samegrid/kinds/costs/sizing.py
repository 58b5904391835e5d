"""The default sizes for a problem with costs. They depend on its assets and dates alone.

Work is counted in *rows*: an asset on one path at one date, with one more for the path itself.
"""

from collections.abc import Mapping
from typing import Any

from samegrid.errors import InputError

MAX_ROWS_A_PATH = 64_000
_ROWS_A_STEP, _MOST_ROWS_A_STEP = 12_000, 25_000
_FEWEST_PATHS, _MOST_PATHS = 16, 192
_ROWS_A_DATE = 120  # what the calls for one date cost a training step
_TEST_ROWS = 16_000_000
_STEPS_A_SCORING = 150


def trading_defaults(document: Mapping[str, Any]) -> dict[str, Any]:
    """The ``recipe`` and ``verify`` settings that differ from those without costs."""
    assets, dates = len(document["market"]["assets"]), document["steps"]
    rows = dates * (assets + 1)
    if rows > MAX_ROWS_A_PATH:
        raise InputError(
            f"with costs, steps × (assets + 1) may be at most {MAX_ROWS_A_PATH:,}, since training "
            f"holds whole paths in memory; got {rows:,}. Use fewer steps."
        )
    paths = min(_MOST_PATHS, max(_FEWEST_PATHS, 8 * round(_ROWS_A_STEP / rows / 8)))
    affordable = min(1.0, _MOST_ROWS_A_STEP / max(paths * rows, _ROWS_A_DATE * dates))
    scorings = max(3, round((5 if assets <= 3 else 6) * affordable))
    dual = {
        "steps": scorings * _STEPS_A_SCORING,
        "paths": paths,
        "learning_rate": 7e-3,
        "select_every": _STEPS_A_SCORING,
    }
    test_paths = min(16384, max(2048, 1 << (_TEST_ROWS // rows).bit_length() - 1))
    return {
        "recipe": {"dual": dual, "policy": {"steps": 0}, "selection_paths": 4 * paths + 128},
        "verify": {"paths": test_paths, "calibration_paths": 512, "baseline_paths": 1024},
    }
