"""One step of the dual with cash flows, and what it charges any choice.

Proof: docs/lifetimes.md, "The dual".
"""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from samegrid.engine.protocols import Charges, DualStep, Kind
from samegrid.errors import Failure
from samegrid.kinds.cash_flows.annuities import annuities_of, money_unit
from samegrid.kinds.cash_flows.deflator import LifeDeflator, LifePrices
from samegrid.kinds.cash_flows.fan import PRICING_TOLERANCE
from samegrid.kinds.cash_flows.household import Choice, Household
from samegrid.kinds.cash_flows.network import LifeNetwork
from samegrid.kinds.cash_flows.reference_law import only_moving
from samegrid.kinds.cash_flows.sizing import CPU_BLOCK_PATHS
from samegrid.kinds.cash_flows.transition import WAGE_SHOCKS
from samegrid.model.constraints import Array
from samegrid.model.market import apply
from samegrid.model.problem import Problem
from samegrid.model.state import Payout, State, StepShocks

_FINENESS = 2
_MOST_PRICING_ERROR = 100 * PRICING_TOLERANCE  # the fan's and the reference law's together


class LifeStep(DualStep[Choice]):
    """The dual runs beside its companion's household. Without ``narrow``, u is 1."""

    def __init__(
        self,
        network: LifeNetwork,
        state: State,
        household: Household,
        before: "LifeStep | None",
        narrow: bool,
    ) -> None:
        self.problem, self.narrow = state.problem, narrow
        if before is None:
            self.deflator = LifeDeflator.of(network, state, household)
            # Over the utility weight that the network expects, the budget is about 1, as y needs.
            log_equivalent = self.deflator.advice.estimates.log_equivalent - self.deflator.log_unit
            log_weight = self.problem.utility.weight_power * log_equivalent
            self.log_opening = self.deflator.log_price - log_weight
        else:
            active = before.deflator.advice.solution.active
            self.deflator = LifeDeflator.of(
                network, state, household, before.outcome.log_price, active
            )
        self.companion, self.prices = self.deflator.advice.choice, self.deflator.law.prices
        self.shift = StepShocks.of(self.deflator.value_shift, len(self.problem.market.assets))

    @cached_property
    def outcome(self) -> LifePrices:
        return self.deflator.after(torch.cat(self.shocks, dim=1), _FINENESS, self.narrow)

    def tilted(self, tilt: Tensor) -> Tensor:
        """The change in ``log (H' + G')`` if the reference law is tilted."""
        moved = replace(self.deflator, law=self.deflator.law.tilted(tilt), tilt=tilt)
        outcome = moved.after(torch.cat(self.shocks, dim=1), _FINENESS, self.narrow)
        if not (outcome.fan_error <= PRICING_TOLERANCE).all():
            raise Failure("a tilted dual has a price of a return that is wrong or not a number.")
        return outcome.log_wealth_price - self.outcome.log_wealth_price

    def exposure_gap(self, action: Choice) -> Tensor:
        """Weights count by the share of the savings in all that is left to live on."""
        state, h = self.deflator.state, self.problem.step_length
        table = annuities_of(self.problem, state.time.device)
        later = table.later_income(state.step, self.deflator.household.wage)
        own, other = (
            (choice.savings / (choice.savings + later)).nan_to_num(0.0)[:, None] * choice.weights
            for choice in (action, self.companion)
        )
        return only_moving(state, math.sqrt(h) * apply(state.coefficients.loadings.mT, own - other))

    def charges(
        self, portfolio: Household, action: Choice, slack: Tensor, log_price: Tensor
    ) -> Charges:
        """``(H - H_S) S`` for borrowing, and ``H_S S a h μ_j slack_j`` for each row."""
        deflator = self.deflator
        saved = log_price.exp() * action.savings / money_unit(self.problem)
        markdown = deflator.log_saving_price - deflator.log_price
        borrowing = -saved * markdown.expm1()
        value = saved * markdown.exp() * deflator.law.scale * self.problem.step_length
        idle = slack.clamp(min=0) * self.prices.multipliers * self.prices.rows.scales
        entries = {"rows": value @ idle, "borrowing": borrowing.sum()}
        return Charges(borrowing + value * idle.sum(1), entries)

    def log_factor(self) -> Tensor:
        return self.outcome.log_price - self.deflator.log_price

    def log_payout_price(self, payout: Payout, log_factor: Tensor) -> Tensor | float:
        """Payouts are yearly amounts, which are paid for a step or for the bequest's years."""
        if not payout.at_end:
            return math.log(self.problem.step_length)
        years = self.deflator.network.life.bequest_years
        return self.outcome.log_bequest_price - self.deflator.log_price + math.log(years)

    def checks(self) -> dict[str, Tensor]:
        deflator = self.deflator
        return {
            "has a price of a return that is wrong": (
                self.outcome.fan_error + deflator.law.pricing_error() <= _MOST_PRICING_ERROR
            ).all(),
            "has a price of savings that is above that of cash": (
                deflator.log_saving_price <= deflator.log_price
            ).all(),
        }


def _rounding_allowance(problem: Problem, multipliers: Array, excesses: Array) -> float:
    """As with costs, and with the errors in pricing. Deflated savings are at most the budget,
    which the calibration puts near 1; ten times that is allowed for."""
    a_date = 3 * _MOST_PRICING_ERROR + float((1 + problem.step_length * multipliers) @ excesses)
    return 10 * problem.steps * a_date


def _block_paths(problem: Problem, device: torch.device) -> int:
    return CPU_BLOCK_PATHS if device.type == "cpu" else 4096


CASH_FLOWS: Kind[LifeStep, Choice] = Kind(
    "cash_flows", Household, LifeStep, _rounding_allowance, _block_paths, WAGE_SHOCKS
)
