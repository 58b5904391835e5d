"""The reference law of each kind of market.

Proof: docs/markets.md, "Why the certificate holds".
"""

from samegrid.kinds.cash_flows.gaussian_law import GaussianLaw
from samegrid.kinds.cash_flows.reference_law import LawProposal, ReferenceLaw
from samegrid.kinds.mixtures.regime_law import RegimeLaw
from samegrid.kinds.mixtures.scenario_law import ScenarioLaw
from samegrid.model.regime_market import RegimeMarket
from samegrid.model.scenario_market import ScenarioMarket
from samegrid.model.state import State


def reference_law(state: State, proposal: LawProposal) -> ReferenceLaw:
    if isinstance(state.problem.market, RegimeMarket):
        return RegimeLaw.of(state, proposal)
    if isinstance(state.problem.market, ScenarioMarket):
        return ScenarioLaw.of(state, proposal)
    return GaussianLaw.of(state, proposal)
