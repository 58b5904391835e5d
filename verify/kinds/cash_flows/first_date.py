"""The first date's terms of any policy's residual, as functions of today's choice.

Proof: docs/lifetimes.md, "Today's spending and weights" and "Limits that bind today".
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from samegrid.kinds.cash_flows.annuities import money_unit
from samegrid.kinds.cash_flows.deflator import LifeDeflator
from samegrid.kinds.cash_flows.household import Choice, Household
from samegrid.kinds.cash_flows.reference_law import ReferenceLaw
from samegrid.kinds.cash_flows.step import LifeStep
from samegrid.model.constraints import Array
from samegrid.model.state import State

_BISECTIONS = 60


@dataclass(frozen=True)
class FirstDate:
    """Prices are of the problem's money, in units of utility, with y in them."""

    deflator: LifeDeflator
    price: float  # y H
    saving_price: float  # y H_S
    y: float

    @classmethod
    def of(cls, network: Any, log_y: float, device: torch.device) -> "FirstDate":
        today = State.today(network.problem, 1, device)
        step = LifeStep(network, today, Household.starting_at(today), None, True)
        assert step.log_opening is not None
        price = math.exp(log_y + float(step.log_opening)) / money_unit(network.problem)
        markdown = step.deflator.log_saving_price - step.deflator.log_price
        return cls(step.deflator, price, price * float(markdown.exp()), math.exp(log_y))

    @property
    def law(self) -> ReferenceLaw:
        return self.deflator.law

    @property
    def choice(self) -> Choice:
        """The companion's."""
        return self.deflator.advice.choice

    @property
    def no_tilt(self) -> Tensor:
        return torch.zeros_like(self.choice.weights[0])

    @property
    def cash(self) -> float:
        return float(self.deflator.household.cash(self._step_length))

    @property
    def saved_share(self) -> float:
        """The companion's savings as a share of the value of all that it lives on, roughly."""
        return self.saving_price * float(self.choice.savings) / self.y

    def spending(self, residual: float) -> list[float] | None:
        """The spending whose Fenchel defect and charge for borrowing are within ``residual``."""
        if not self.deflator.network.life.spends or not math.isfinite(residual):
            return None
        h, most = self._step_length, self.cash / self._step_length

        def fits(spending: float) -> bool:
            unspent = (self.price - self.saving_price) * max(0.0, self.cash - h * spending)
            return self._defect(spending) + unspent <= residual

        # The terms are convex, and the companion's own are part of the residual.
        own, ends = float(self.choice.spending), []
        if not fits(own):
            return None
        for outside in (0.0, most):
            inside = own
            for _ in range(_BISECTIONS):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if fits(middle) else (inside, middle)
            ends.append(outside)
        return ends

    def savings(self, residual: float) -> tuple[float, float]:
        """The least and the most that the optimum saves."""
        if not self.deflator.network.life.spends:
            return self.cash, self.cash
        low, high = self.spending(residual) or (0.0, math.inf)
        least = self.cash - self._step_length * high
        return least * (least > 1e-9 * self.cash), self.cash - self._step_length * low

    def terms(self, tilt: Tensor, weights: Tensor) -> float:
        """The defect and the charge of the companion's spending with these ``weights`` (n,),
        against the dual that is tilted by ``tilt``."""
        choice = self.choice
        constant, row = self._charge(tilt)
        charge = float(choice.savings) * (constant + float(row @ weights.cpu().numpy()))
        return charge + (self._defect(float(choice.spending)) if choice.spending > 0 else 0.0)

    def cut(
        self, tilt: Tensor, residual: float, savings: tuple[float, float]
    ) -> tuple[Array, float]:
        """``row·π ≤ limit`` for the optimum, if ``residual`` bounds the companion's."""
        constant, row = self._charge(tilt)
        return row, max(residual / saved for saved in savings) - constant

    def least_premium(self, gain: float, continuation: float | None) -> float | None:
        """A row's multiplier as an annual premium, from the ``gain`` for each unit by which the
        companion exceeds it. The marginal value of cash is at most ``continuation / cash``."""
        if continuation is None:
            return None
        return gain * self.cash / (float(self.choice.savings) * self._step_length * continuation)

    def _charge(self, tilt: Tensor) -> tuple[float, Array]:
        """A unit saved in the weights π is charged ``constant + row·π``."""
        excess = self.law.tilted(tilt).mean_returns()[0] - 1
        carried = self.saving_price * float(self.law.scale)
        return self.price - carried, -carried * excess.cpu().numpy()

    def _defect(self, spending: float) -> float:
        problem, life = self.deflator.state.problem, self.deflator.network.life
        weight, unit = life.spending_weights[0] / life.total_weight, money_unit(problem)
        log_amount = torch.tensor(spending / unit, dtype=torch.float64).log()
        log_price = log_amount.new_tensor(self.price * unit * self._step_length / weight).log()
        utility = problem.utility
        mismatch = utility.mismatch(log_price, log_amount)
        return weight * float(utility.fenchel_defect(mismatch, utility.weight_power * log_amount))

    @property
    def _step_length(self) -> float:
        return self.deflator.state.problem.step_length
