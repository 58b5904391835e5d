"""The networks that a checkpoint may name. Each is built as ``Network(problem, width, depth)``."""

from typing import Any

from samegrid.networks.hedge import HedgeDual, HedgePolicy
from samegrid.networks.paper import DistortionDual, FeasiblePolicy, ProjectedPolicy
from samegrid.trading.dual import TradingDual
from samegrid.trading.policy import TradingPolicy

NETWORKS: dict[tuple[str, str], Any] = {
    ("dual", "hedge"): HedgeDual,
    ("dual", "distortion"): DistortionDual,
    ("policy", "hedge"): HedgePolicy,
    ("policy", "feasible"): FeasiblePolicy,
    ("policy", "projected"): ProjectedPolicy,
    ("dual", "trading"): TradingDual,
    ("policy", "trading"): TradingPolicy,
}
