"""The sampling laws, which send paths to where the utility is carried."""

from enum import Enum, auto

from samegrid.model.utility import Utility


class Law(Enum):
    """How paths are drawn. Under the two mixtures, a random quarter follows the real law."""

    REAL = auto()
    COMPANION = auto()  # the rest are shifted to where the companion's utility lies
    POLICY = auto()  # the rest are shifted in three ways, one for each of ``gap_shares``


def gap_shares(utility: Utility) -> tuple[float, float, float]:
    """The λ of the three shifted laws, which add ``λ √h Aᵀ(π - π̂)`` to the companion's shift.

    They follow the three terms of the residual: the dual's, the policy's budget and its utility.
    """
    return 0.0, 1.0, utility.weight_power
