"""The dual along paths: H prices money while alive, and G money left at death.

The network only proposes. Whatever it says, each step keeps, for all feasible weights,

    E[(H' + G') (R_0 + π·(R - R_0))] = H_S (1 - κ(π)),    0 ≤ H_S ≤ H,    κ(π) ≥ 0.

Proof: docs/lifetimes.md, "The dual" and "The fan".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from samegrid.kinds.cash_flows.annuities import annuities_of, money_unit
from samegrid.kinds.cash_flows.household import Household
from samegrid.kinds.cash_flows.laws import reference_law
from samegrid.kinds.cash_flows.network import Advice, LifeNetwork
from samegrid.kinds.cash_flows.prospects import NEVER, Prospects
from samegrid.kinds.cash_flows.reference_law import LawProposal, ReferenceLaw, StepFan, only_moving
from samegrid.model.market import dot
from samegrid.model.problem import Problem
from samegrid.model.state import State


class LifePrices(NamedTuple):
    """The dual's state at a date, and what the step that led to it showed. Each is (N,)."""

    log_price: Tensor  # log H
    log_bequest_price: Tensor  # log G
    value: Tensor  # what the network expects of the rest of the life
    mean_value: Tensor  # the mean over the fan of that value plus the bequest's utility
    control: Tensor  # its mean is 1, and its error on the fan is like that of ``mean_value``
    fan_error: Tensor  # in its two conditions

    @property
    def log_wealth_price(self) -> Tensor:
        """log (H + G)."""
        return torch.logaddexp(self.log_price, self.log_bequest_price)


@dataclass(frozen=True)
class LifeDeflator:
    """One step of the deflator, from what is known at its first date.

    Money is counted in units of ``exp(log_unit)``, and the weights of utility sum to 1.
    """

    network: LifeNetwork
    state: State
    household: Household  # the companion's
    advice: Advice
    law: ReferenceLaw
    log_unit: float
    log_price: Tensor  # log H
    log_saving_price: Tensor  # log H_S
    tilt: Tensor | None = None  # the law's, which the weights u should not undo

    @classmethod
    def of(
        cls,
        network: LifeNetwork,
        state: State,
        household: Household,
        log_price: Tensor | None = None,
        guess: Tensor | None = None,
    ) -> "LifeDeflator":
        """With no ``log_price``, H starts at the companion's marginal value."""
        advice, log_unit = (
            network.advise(state, household, guess),
            math.log(money_unit(state.problem)),
        )
        solution, estimates = advice.solution, advice.estimates
        aversion = network.aversion(estimates, advice.choice.savings)
        proposal = LawProposal(solution.multipliers, solution, aversion, estimates.price_shift)
        law = reference_law(state, proposal)
        if log_price is None:
            log_price = log_marginal_value(state.problem, state.step, advice.log_level - log_unit)
        # Marking H down costs the companion nothing where it saves nothing.
        lower = log_marginal_value(
            state.problem, state.step, estimates.log_level_unsaved - log_unit
        )
        saving = torch.where(advice.choice.savings > 0, log_price, log_price.minimum(lower))
        if network.ends_at(state.step):
            saving = torch.full_like(saving, NEVER)
        return cls(network, state, household, advice, law, log_unit, log_price, saving)

    @cached_property
    def value_shift(self) -> Tensor:
        """The mean of the shocks on the paths that carry the companion's utility, (N, shocks)."""
        return only_moving(self.state, self.advice.estimates.value_shift)

    def after(self, shocks: Tensor, fineness: int, weighted: bool = True) -> LifePrices:
        """The next date's prices, given the step's shocks. Unless ``weighted``, u is 1."""
        law, priced = self.law, partial(self._priced, weighted)
        log_weight, log_odds, *rest = self.over_fans(shocks, fineness, priced)
        log_factor = (law.scale / law.cash_return).log() + law.log_density(shocks)
        log_both = self.log_saving_price + log_factor + log_weight
        alive, dead = log_both + logsigmoid(log_odds), log_both + logsigmoid(-log_odds)
        return LifePrices(alive, dead, *rest)

    def over_fans(
        self, shocks: Tensor, fineness: int, read: Callable[[StepFan], tuple[Tensor, ...]]
    ) -> list[Tensor]:
        """What ``read`` finds in each path's fan."""
        parts = [read(fan) for fan in self.law.fans(shocks, self.advice.choice.weights, fineness)]
        return [torch.cat(column) for column in zip(*parts, strict=True)]

    def households(self, part: StepFan) -> Household:
        """The companion at the next date, in each outcome."""
        choice, cash = self.advice.choice.on(part.paths), self.law.cash_return[part.paths]
        return self.household.on(part.paths).after_each(self.state, choice, cash, part.outcomes)

    def prospects(self, part: StepFan, each: Household) -> Prospects:
        predictors = part.outcomes.predictors
        return Prospects.of(self.network, self.state.step + 1, each, predictors)

    def _priced(self, weighted: bool, part: StepFan) -> tuple[Tensor, ...]:
        prospects = self.prospects(part, self.households(part))
        log_proposal = prospects.log_price - part.log_density
        if self.tilt is not None:
            log_proposal += self.tilt @ part.fan.returns.log()
        weights = part.fan.weights(weighted * log_proposal)
        real = real_chances(part)
        control = dot(real, part.likelihood_ratio(self.value_shift[part.paths]))
        weight, log_odds, value = (
            values.gather(1, part.drawn[:, None])[:, 0]
            for values in (weights, prospects.log_odds_alive, prospects.value_alive)
        )
        return (
            weight.log(),
            log_odds,
            value,
            dot(real, prospects.value),
            control,
            part.fan.pricing_error(weights),
        )


def real_chances(part: StepFan) -> Tensor:
    """Each outcome's chance under the real law, given the fan."""
    return torch.softmax(part.fan.chances.log() - part.log_density, dim=1)


def log_marginal_value(problem: Problem, step: int, log_level: Tensor) -> Tensor:
    weight = annuities_of(problem, log_level.device).log_price_weight[step]
    return weight - problem.risk_aversion * log_level
