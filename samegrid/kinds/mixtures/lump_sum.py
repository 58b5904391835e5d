"""A lump sum whose weights are left alone between dates: a life with no flows and no spending.

Its wealth is counted from 1, and a policy is shown what any lump sum's is.
Proof: docs/markets.md, "A lump sum".
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from samegrid.kinds.cash_flows.household import Choice, Household
from samegrid.kinds.cash_flows.network import LifeNetwork
from samegrid.kinds.cash_flows.step import CASH_FLOWS
from samegrid.model.state import State, StepShocks


class LumpSum(Household):
    @classmethod
    def starting_at(cls, state: State) -> "LumpSum":
        return cls(*Household.starting_at(state))

    def policy_arguments(self, state: State) -> tuple[Tensor, ...]:
        """Time, wealth in the problem's money, and the predictors."""
        return state.time, state.problem.initial_wealth * self.wealth, state.predictors

    def after(self, state: State, choice: Choice, shocks: StepShocks) -> "LumpSum":
        return LumpSum(*super().after(state, choice, shocks))


class LumpSumNetwork(LifeNetwork):
    kind = "lump_sum"

    def forward(self, time: Tensor, wealth: Tensor, predictors: Tensor, *_: Any) -> Any:
        """The weights (N, n), at the date nearest to each time. Wealth does not change them."""
        ones = torch.ones_like(time)
        return super().forward(time, ones, predictors, 0 * ones, ones)[1]


MIXTURES = replace(CASH_FLOWS, name="mixtures", portfolio=LumpSum)
