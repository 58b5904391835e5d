"""The networks of checkpoints whose kind is "trading". They are loaded, and never started.

Their policy reads the holdings, so it may trade again when it is shown its own result.
"""

from torch import Tensor

from samegrid.kinds.costs.dual import TradingDual
from samegrid.kinds.costs.policy import TradingPolicy
from samegrid.model.problem import Problem


class HoldingsReadingPolicy(TradingPolicy):
    kind = "trading"

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        super().__init__(problem, width, depth)
        del self.typical

    def seen(self, holdings: Tensor) -> Tensor:
        return holdings

    def durations(self, like: Tensor) -> Tensor:
        return like.new_ones(len(self.bands))

    def unit(self, band: Tensor) -> Tensor:
        return band.mean(1, keepdim=True) + self.least_unit.to(band.dtype)


class HoldingsReadingDual(TradingDual):
    kind = "trading"
    companion_type = HoldingsReadingPolicy
