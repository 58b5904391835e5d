"""Defaults that depend on the problem's size. A setting that the user gives is never changed.

They are fixed before any path is drawn, and ``config.yaml`` records them.
"""

import math
from collections.abc import Mapping
from typing import Any

from samegrid.kinds.cash_flows.sizing import life_defaults
from samegrid.kinds.costs.sizing import trading_defaults
from samegrid.kinds.mixtures.sizing import mixture_defaults
from samegrid.model.mixture_file import mixture_key

# The work on one path goes with the dates times the assets, plus so many for the networks.
_OVERHEAD_IN_ASSETS = 20
_LARGE, _HUGE = 6_000, 60_000
_FEWEST_TRAINING_DATES = 120
_REVERSION_A_TRAINING_DATE = 0.05


def sized_defaults(document: Mapping[str, Any]) -> dict[str, Any]:
    """Changes to the ``recipe`` and ``verify`` settings for a checked problem; often none."""
    market = document["market"]
    work = document["steps"] * (len(market["assets"]) + _OVERHEAD_IN_ASSETS)
    if mixture_key(market):
        return mixture_defaults(document)
    if "cash_flows" in document or "spending" in document:
        return life_defaults(document)
    if "costs" in document:
        return trading_defaults(document)
    if work < _LARGE:
        return {}
    # The companion is within the residual of the optimum, which leaves a policy little to gain;
    # and past these paths the sampling error is small beside the bound's fixed margin.
    recipe: dict[str, Any] = {
        "dual": {"paths": 128},
        "policy": {"steps": 0},
        "selection_paths": 512,
    }
    verify = {"paths": 8192, "baseline_paths": 1024, "states": 32 if work >= _HUGE else 64}
    if dates := _training_dates(document):
        recipe["dates"] = dates
    return {"recipe": recipe, "verify": verify}


def _training_dates(document: Mapping[str, Any]) -> int | None:
    """How many dates to train on: enough to resolve the predictors' mean reversion."""
    market = document["market"]
    if "python" in market or not market["predictors"]:
        return None
    quickest = max(abs(predictor["mean_reversion"]) for predictor in market["predictors"])
    enough = math.ceil(quickest * document["horizon"] / _REVERSION_A_TRAINING_DATE)
    dates = max(_FEWEST_TRAINING_DATES, enough)
    return dates if 3 * dates <= document["steps"] else None
