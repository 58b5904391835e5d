"""The one place where a problem's kind is chosen.

Proof: docs/kinds.md, "What the engine asks of a dual".
"""

from samegrid.engine.protocols import Kind
from samegrid.kinds.cash_flows.step import CASH_FLOWS
from samegrid.kinds.costs.step import COSTS
from samegrid.kinds.frictionless.step import FRICTIONLESS
from samegrid.kinds.mixtures.lump_sum import MIXTURES
from samegrid.model.mixture_market import MixtureMarket
from samegrid.model.problem import Problem


def kind_of(problem: Problem) -> Kind:
    if problem.life is not None:
        return CASH_FLOWS
    if isinstance(problem.market, MixtureMarket):
        return MIXTURES
    return FRICTIONLESS if problem.costs is None else COSTS
