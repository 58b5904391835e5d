"""The reference law Q of one step, and its fans: what the dual asks of any market.

Under Q the assets' excess prices ``e = E_Q[R]/R_0 - 1`` equal ``h Γᵀμ``. Then ``π·e`` is at most
``h g·μ`` for all feasible weights, so with ``a = 1/(1 + h g·μ)`` and the fan's weights u,

    E[a u (dQ/dP) (1 + π·(R/R_0 - 1))] = 1 - a h μ·(g - Γπ).

This holds for any multipliers μ ≥ 0, and whatever else Q does to the shocks.

Proof: docs/lifetimes.md, "The reference law".
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from samegrid.kinds.cash_flows.fan import Fan
from samegrid.kinds.cash_flows.transition import Outcomes, life_of
from samegrid.model.rows import Contact, Prices, rows_at
from samegrid.model.scenario_market import ScenarioMarket
from samegrid.model.state import State

_LEAST_EXCESS_PRICE = -0.9
_OUTCOMES_AT_ONCE = 2**14


class LawProposal(NamedTuple):
    """What the network suggests on N paths. Any values, with μ ≥ 0, give a valid law."""

    multipliers: Tensor  # μ, (N, rows)
    contact: Contact  # with the companion's weights
    aversion: Tensor  # to the risk of its savings, (N,)
    other_shifts: Tensor  # of the shocks after the returns', (N, d + 2)

    def prices(self, state: State) -> Prices:
        """A mean return is positive, so smaller multipliers stand in for any that ask for less."""
        rows, loadings, h = rows_at(state), state.coefficients.loadings, state.problem.step_length
        least = h * rows.prices(self.multipliers, self.contact, loadings).distortion.amin(1, True)
        share = _LEAST_EXCESS_PRICE / least.clamp(max=_LEAST_EXCESS_PRICE)
        return rows.prices(self.multipliers * share, self.contact, loadings)


@dataclass(frozen=True)
class StepFan(ABC):
    """The fans of some of the paths, each of which contains the outcome that was drawn."""

    paths: slice
    fan: Fan
    outcomes: Outcomes
    log_density: Tensor  # log dQ/dP, (N, size)
    drawn: Tensor  # which outcome happened, (N,); no proposal may read it

    @abstractmethod
    def likelihood_ratio(self, shift: Tensor) -> Tensor:
        """Each outcome's chance if the shocks have the mean ``shift``, over its real chance."""

    @abstractmethod
    def shock_change(self, change: Tensor) -> Tensor:
        """How the shocks' mean moves, (N, shocks), if the outcomes' chances move by ``change``."""


@dataclass(frozen=True)
class ReferenceLaw(ABC):
    """Q on N paths. It is fixed before the step's shocks are drawn."""

    state: State
    prices: Prices
    shift: Tensor  # the mean of the shocks that Q only shifts, and 0 for others, (N, shocks)

    @property
    def cash_return(self) -> Tensor:
        """R_0, (N,)."""
        return (self.state.problem.step_length * self.state.coefficients.rate).exp()

    @property
    def scale(self) -> Tensor:
        """a, (N,)."""
        return 1 / (1 + self.state.problem.step_length * self.prices.cost)

    def pricing_error(self) -> Tensor:
        """How far the excess prices under Q are from ``h Γᵀμ``, (N,)."""
        excess = self.mean_returns() - 1
        return (excess - self.state.problem.step_length * self.prices.distortion).abs().amax(1)

    @abstractmethod
    def mean_returns(self) -> Tensor:
        """``E_Q[R/R_0]``, (N, n)."""

    @abstractmethod
    def log_density(self, shocks: Tensor) -> Tensor:
        """log dQ/dP, (N,)."""

    @abstractmethod
    def tilted(self, tilt: Tensor) -> Self:
        """Q times ``exp(tilt·log R)``, rescaled, with the same ``prices``. ``tilt`` is (n,)."""

    @abstractmethod
    def fans(self, shocks: Tensor, weights: Tensor, fineness: int) -> Iterator[StepFan]:
        """The fans that contain ``shocks``, a few paths at a time. They resolve best the wage,
        the predictors and the return on ``weights``, which must not depend on the shocks."""


def runs_of_paths(shocks: Tensor, fan_size: int) -> list[slice]:
    """Each has few enough outcomes for a CPU's cache."""
    count = max(1, _OUTCOMES_AT_ONCE // fan_size) if shocks.is_cpu else len(shocks)
    return [slice(first, first + count) for first in range(0, len(shocks), count)]


def moving_shocks(state: State) -> list[int]:
    """The shocks that matter at this step."""
    life, market, step = life_of(state.problem), state.problem.market, state.step
    count = len(market.assets) + len(market.predictors)
    lasting = life.wage_volatility[step] > 0 and life.wage_income[step + 1 :].any()
    passing = life.wage_noise[step + 1] > 0 and life.wage_income[step + 1] > 0
    of_market = 1 if isinstance(market, ScenarioMarket) else count  # the first picks the row
    return [*range(of_market), *[count] * bool(lasting), *[count + 1] * bool(passing)]


def only_moving(state: State, shifts: Tensor) -> Tensor:
    """``shifts`` has a column for each shock, or for the first few."""
    columns = [shock for shock in moving_shocks(state) if shock < shifts.shape[1]]
    kept = torch.zeros_like(shifts)
    kept[:, columns] = shifts[:, columns]
    return kept
