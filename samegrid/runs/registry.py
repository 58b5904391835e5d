"""The networks that a checkpoint may name. Each is built as ``Network(problem, width, depth)``."""

from typing import Any

from samegrid.kinds.cash_flows.network import LifeNetwork
from samegrid.kinds.costs.dual import TradingDual
from samegrid.kinds.costs.policy import TradingPolicy
from samegrid.kinds.costs.released import HoldingsReadingDual, HoldingsReadingPolicy
from samegrid.kinds.frictionless.hedge import HedgeDual, HedgePolicy
from samegrid.kinds.frictionless.paper import DistortionDual, FeasiblePolicy, ProjectedPolicy
from samegrid.kinds.mixtures.lump_sum import LumpSumNetwork

NETWORKS: dict[tuple[str, str], Any] = {
    ("dual", "hedge"): HedgeDual,
    ("dual", "distortion"): DistortionDual,
    ("policy", "hedge"): HedgePolicy,
    ("policy", "feasible"): FeasiblePolicy,
    ("policy", "projected"): ProjectedPolicy,
    ("dual", "no-trade region"): TradingDual,
    ("policy", "no-trade region"): TradingPolicy,
    ("dual", "trading"): HoldingsReadingDual,
    ("policy", "trading"): HoldingsReadingPolicy,
    ("dual", "life"): LifeNetwork,
    ("policy", "life"): LifeNetwork,
    ("dual", "lump_sum"): LumpSumNetwork,
    ("policy", "lump_sum"): LumpSumNetwork,
}
