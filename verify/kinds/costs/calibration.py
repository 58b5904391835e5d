"""The companion's value with costs, with little noise, and each policy's turnover.

Proof: docs/costs.md, "The optimal value".
"""

import math
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from samegrid.engine.ledger import LedgerAccount, PathLedger
from samegrid.engine.walk import Step
from samegrid.kinds.costs.step import CostsStep
from samegrid.model.holdings import HeldPortfolio, Trade, cost_rates
from verify.core.evidence import Calibration


@dataclass(frozen=True)
class CostsCalibration(Calibration):
    level: float  # l, near the companion's log certainty equivalent


class CostsLedger(PathLedger):
    """Also sums the two parts of ``ValueMove``, and the amounts traded."""

    def __init__(self, first: Step, start_weight: Tensor | None = None) -> None:
        super().__init__(first, start_weight)
        self.linear_moves = self._noise = torch.zeros_like(self.log_weight)
        self._traded: list[list[Tensor]] = []  # by date and investor, summed over paths
        self._weights: list[Tensor] = []  # of those paths

    def book(self, step: Step[CostsStep, Trade]) -> None:
        self._add_traded([action.amounts for action in step.actions])
        super().book(step)
        move, shocks = step.dual.value_move, step.dual.all_shocks
        self.linear_moves = self.linear_moves + move.linear(shocks)
        self._noise = self._noise + move.noise(shocks)
        if step.state.is_last:
            sold = bool(self.problem.costs and self.problem.costs.liquidate)
            final = cast(list[HeldPortfolio], step.after)
            self._add_traded([-own.holdings * sold for own in final])

    def _add_traded(self, amounts: list[Tensor]) -> None:
        weight = self.log_weight.exp()
        self._weights.append(weight.sum())
        costs = cost_rates(self.problem, weight.device)
        self._traded.append(
            [torch.stack([own.abs(), costs.paid(own)]).sum(2) @ weight for own in amounts]
        )

    def entries(self, account: LedgerAccount, log_y: float) -> dict[str, Tensor]:
        """Also ``Σ|Δ|`` and its cost by date and at the horizon, and the paths' weight there."""
        index = [own is account for own in (self.companion, *self.policies)].index(True)
        return super().entries(account, log_y) | {
            "traded": torch.stack([date[index] for date in self._traded]),
            "path_weights": torch.stack(self._weights),
        }

    def hedged_log_wealth(self) -> Tensor:
        """L: the companion's final log wealth less its linear moves, which is nearly constant."""
        return self.companion.payouts[0].log_amount - self.linear_moves

    def companion_value(self, level: float) -> Tensor:
        """A summand whose mean is the companion's J. Both of its controls have the mean zero."""
        utility, hedged = self.utility, self.hedged_log_wealth()
        weight = (self.log_weight + utility.weight_power * self.linear_moves).exp()
        gain = weight * (utility.gain(hedged - level) - self._noise)
        return (
            utility.value(hedged.new_tensor(level)) + math.exp(utility.weight_power * level) * gain
        )
