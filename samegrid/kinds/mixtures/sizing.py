"""The default sizes with regimes or scenarios: a life's, with paths enough to meet every row."""

import math
from collections.abc import Mapping
from typing import Any

from samegrid.kinds.cash_flows.sizing import life_defaults
from samegrid.model.mixture_file import LEAST_MEETINGS, chance_of_meeting_a_row

_STATE_PATHS, _FEWEST_PATHS = 1024, 2048
# A fan has a lattice in each regime, and a class of a table's rows is about as large as three.
_MOST_LATTICES, _LATTICES_A_TABLE = 2**19, 3


def mixture_defaults(document: Mapping[str, Any]) -> dict[str, Any]:
    defaults, market, dates = life_defaults(document), document["market"], document["steps"]
    lattices = dates * (len(market["regimes"]) if "regimes" in market else _LATTICES_A_TABLE)
    most = max(_FEWEST_PATHS, 1 << (_MOST_LATTICES // lattices).bit_length() - 1)
    usual = defaults["verify"]
    paths = {key: min(usual[key], most) for key in ("paths", "baseline_paths")}
    paths["state_paths"] = usual.get("state_paths", _STATE_PATHS)
    if "scenarios" in market:
        chance = chance_of_meeting_a_row(len(market["scenarios"]), dates)
        fewest = 128 * math.ceil(LEAST_MEETINGS / chance / 128)
        paths = {key: max(count, fewest) for key, count in paths.items()}
    return defaults | {"verify": usual | paths | {"states": 1}}
