"""One step of the deflator without costs, and what it charges any weights.

    H'/H = exp(-h (r + g·μ) - √h θ·z - ½ h |θ|²) × tilt × narrowing

Proof: docs/method.md, "The dual".
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from samegrid.engine.protocols import AnyPolicy, Charges, DualStep, Kind
from samegrid.kinds.frictionless.dual import Dual
from samegrid.kinds.frictionless.hedge import HedgePolicy
from samegrid.kinds.frictionless.narrowing import Narrowing
from samegrid.kinds.frictionless.sizing import cpu_block_paths
from samegrid.model.constraints import Array
from samegrid.model.market import Coefficients, apply, dot
from samegrid.model.problem import Problem
from samegrid.model.rows import SLACK_ROUNDING, rows_at
from samegrid.model.state import Position, RebalancedPortfolio, State, StepShocks

_GPU_BLOCK_PATHS = 2**16


def price_of_risk(problem: Problem, now: Coefficients, distortion: Tensor) -> Tensor:
    """θ = A⁻¹(b - Γᵀμ). The ``distortion`` Γᵀμ and the cost below must be of the same prices."""
    return problem.market.solve_loadings(now, now.premium - distortion)


def log_discount(
    problem: Problem, now: Coefficients, cost: Tensor, theta: Tensor, shock: Tensor
) -> Tensor:
    """``log H' - log H`` before the tilt and the narrowing. ``cost`` is g·μ."""
    h = problem.step_length
    noise = torch.add(shock, theta, alpha=0.5 * math.sqrt(h))
    return -h * (now.rate + cost) - math.sqrt(h) * dot(theta, noise)


def budget_loss(defect: Tensor, h: float) -> Tensor:
    """``1 - exp(-hκ)``: the share of deflated wealth that a step is expected to lose."""
    return -torch.expm1(-h * defect)


class FrictionlessStep(DualStep[Position]):
    """The network proposes multipliers and a tilt. All that follows from them is computed here."""

    def __init__(
        self, network: Dual, state: State, portfolio: object, before: object, narrow: bool
    ) -> None:
        now, self._root = state.coefficients, math.sqrt(state.problem.step_length)
        self.state, self._narrow = state, narrow
        self.output = output = network.step(state.time, state.predictors, now)
        self.prices = rows_at(state).prices(output.multipliers, output.companion, now.loadings)
        self.price_of_risk = price_of_risk(state.problem, now, self.prices.distortion)
        self.companion = Position.of(output.companion.weights, now)
        traded = (self.companion.exposure - self.price_of_risk) * self._root
        self.shift = StepShocks(traded, output.tilt.offset)

    @cached_property
    def narrowing(self) -> Narrowing:
        h = self.state.problem.step_length
        return Narrowing.of(self.output.curvature, self.state.coefficients, h, self._narrow)

    @cached_property
    def traded_innovation(self) -> Tensor:
        """δ∥."""
        return self._root * apply(self.state.coefficients.traded, self.shocks.traded)

    @cached_property
    def narrowed_shock(self) -> Tensor:
        """z less its mean under the companion's law, in the narrowing's coordinates."""
        return self.narrowing.coordinates(self.shocks.traded - self.shift.traded)

    def ask(self, policy: AnyPolicy, arguments: tuple[Tensor, ...]) -> Tensor:
        # Our own policy's program is quicker from the companion's active set.
        guess = [self.output.companion.active] if isinstance(policy, HedgePolicy) else []
        return policy(*arguments, *guess)

    def exposure_gap(self, action: Position) -> Tensor:
        return (action.exposure - self.companion.exposure).mul_(self._root)

    def charges(
        self, portfolio: RebalancedPortfolio, action: Position, slack: Tensor, log_price: Tensor
    ) -> Charges:
        """``H X (1 - exp(-hκ))``, split in proportion to the terms of κ."""
        scales = self.prices.rows.scales
        shares = torch.threshold_(slack, SLACK_ROUNDING, 0.0).mul_(self.prices.multipliers)
        narrowed = torch.zeros_like(log_price)
        if action is not self.companion:
            narrowed = self.narrowing.defect(action.exposure - self.companion.exposure)
        defect = shares @ scales + narrowed
        loss = budget_loss(defect, self.state.problem.step_length)
        total = (log_price + portfolio.log_wealth).exp() * loss
        per_defect = torch.where(defect > 0, total / defect, 0.0)
        entries = {"rows": per_defect @ shares * scales, "unassigned": per_defect @ narrowed}
        return Charges(total, entries)

    def log_factor(self) -> Tensor:
        problem, now = self.state.problem, self.state.coefficients
        return (
            log_discount(problem, now, self.prices.cost, self.price_of_risk, self.shocks.traded)
            + self.output.tilt.log_density(self.traded_innovation, self.shocks.untraded)
            + self.narrowing.log_density(self.narrowed_shock)
        )


def _rounding_allowance(problem: Problem, multipliers: Array, excesses: Array) -> float:
    """An excess over a row, or a slack taken for zero, is worth at most its multiplier a year."""
    return 1e-13 + 1e-15 * problem.steps + problem.horizon * float(multipliers @ excesses)


def _block_paths(problem: Problem, device: torch.device) -> int:
    return cpu_block_paths(len(problem.market.assets)) if device.type == "cpu" else _GPU_BLOCK_PATHS


FRICTIONLESS: Kind[FrictionlessStep, Position] = Kind(
    "frictionless", RebalancedPortfolio, FrictionlessStep, _rounding_allowance, _block_paths
)
