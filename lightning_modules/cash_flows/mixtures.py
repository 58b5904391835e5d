"""A lump sum in a market with regimes or scenarios is trained as a life with no flows."""

from lightning_modules.cash_flows.modules import LifeDualModule, LifePrimalModule
from samegrid.kinds.mixtures.lump_sum import MIXTURES


class MixtureDualModule(LifeDualModule):
    """Called, the module gives the weights."""

    kind = MIXTURES


class MixturePrimalModule(LifePrimalModule):
    kind = MIXTURES
