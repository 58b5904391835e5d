"""What a dual network proposes at one date."""

from dataclasses import dataclass

from torch import Tensor

from samegrid.kinds.frictionless.tilt import Tilt
from samegrid.model.market import Coefficients
from samegrid.networks.base import StateNetwork
from samegrid.qp.pivoting import QpSolution


@dataclass(frozen=True)
class DualOutput:
    """What a dual says at one date, on N paths."""

    multipliers: Tensor  # μ, (N, rows)
    tilt: Tilt
    hedge: Tensor  # v ≈ ∇ log q*, (N, d)
    curvature: Tensor  # S ≈ ∇² log q*, (N, d, d)
    companion: QpSolution  # the hedge program's solution for ``hedge``


class Dual(StateNetwork):
    """Any parameter values give non-negative multipliers and a tilt of mean one."""

    def step(self, time: Tensor, predictors: Tensor, coefficients: Coefficients) -> DualOutput:
        raise NotImplementedError
