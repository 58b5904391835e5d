"""The default sizes for a problem with cash flows. They depend on its shocks and dates alone."""

from collections.abc import Mapping
from typing import Any

ROUND_STEPS = 40
"""The optimiser's steps on one round of paths."""

CPU_BLOCK_PATHS = 1024

_ROUNDS_A_SCORING, _SCORINGS = 8, 3
_STATES_A_ROUND, _FEWEST_PATHS, _MOST_PATHS = 10_000, 32, 512
_MANY_DATES = 120
_TEST_WORK = 2**21  # paths × dates × shocks


def life_defaults(document: Mapping[str, Any]) -> dict[str, Any]:
    """The ``recipe`` and ``verify`` settings that differ from those of a lump sum."""
    market, dates = document["market"], document["steps"]
    shocks = len(market["assets"]) + len(market["predictors"]) + 2 * ("wage" in document)
    dual = {
        "width": 48,
        "steps": _SCORINGS * _ROUNDS_A_SCORING * ROUND_STEPS,
        "paths": min(_MOST_PATHS, max(_FEWEST_PATHS, 16 * round(_STATES_A_ROUND / dates / 16))),
        "learning_rate": 5e-3,
        "select_every": _ROUNDS_A_SCORING * ROUND_STEPS,
    }
    fewest = 4096 if dates <= _MANY_DATES else 2048
    paths = min(16384, max(fewest, 1 << (_TEST_WORK // (dates * shocks)).bit_length() - 1))
    return {
        "recipe": {"dual": dual, "policy": {"steps": 0}, "selection_paths": 256},
        "verify": {"paths": paths, "calibration_paths": 256, "baseline_paths": paths // 4},
    }
