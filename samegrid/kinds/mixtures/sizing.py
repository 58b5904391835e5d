"""The default sizes with regimes or scenarios: a life's, with paths enough to meet every row."""

import math
from collections.abc import Mapping
from typing import Any

from samegrid.kinds.cash_flows.sizing import life_defaults
from samegrid.model.mixture_file import LEAST_MEETINGS, chance_of_meeting_a_row

_STATE_PATHS = 1024
_MOST_OUTCOME_DATES = 2**19  # paths × dates × regimes


def mixture_defaults(document: Mapping[str, Any]) -> dict[str, Any]:
    defaults, market, dates = life_defaults(document), document["market"], document["steps"]
    verify = defaults["verify"] | {"states": 1, "state_paths": _STATE_PATHS}
    if "scenarios" in market:
        chance = chance_of_meeting_a_row(len(market["scenarios"]), dates)
        fewest = 128 * math.ceil(LEAST_MEETINGS / chance / 128)
        verify |= {
            key: max(verify[key], fewest) for key in ("paths", "baseline_paths", "state_paths")
        }
    else:  # a fan has a lattice in each regime
        most = 1 << (_MOST_OUTCOME_DATES // (dates * len(market["regimes"]))).bit_length() - 1
        verify["paths"] = min(verify["paths"], max(2048, most))
    return defaults | {"verify": verify}
