"""The reference law Q of one step, and its fan: the shocks are standard normal about a shift.

The shift makes the assets' excess prices ``e = E_Q[R]/R_0 - 1`` equal to ``h Γᵀμ``. Then ``π·e`` is
at most ``h g·μ`` for all feasible weights, so with ``a = 1/(1 + h g·μ)`` and the fan's weights u,

    E[a u (dQ/dP) (1 + π·(R/R_0 - 1))] = 1 - a h μ·(g - Γπ).

This holds for any multipliers μ ≥ 0, and any shift of the shocks that no return depends on.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.kinds.cash_flows.fan import Fan
from samegrid.kinds.cash_flows.lattice import MAX_LEADING, Lattice
from samegrid.kinds.cash_flows.transition import Outcomes, Transition, life_of
from samegrid.model.market import dot
from samegrid.model.rows import Contact, Prices, rows_of
from samegrid.model.state import State

_LEAST_EXCESS_PRICE = -0.9
_OUTCOMES_AT_ONCE = 2**14


class GaussianFan(NamedTuple):
    """The fans of some of the paths. The shocks of an outcome are ``shift + axes @ point``."""

    paths: slice
    fan: Fan
    outcomes: Outcomes
    log_density: Tensor  # log dQ/dP, (N, size)
    drawn: Tensor  # which outcome happened, (N,); no proposal may read it
    axes: Tensor
    points: Tensor

    def along(self, direction: Tensor) -> Tensor:
        """``direction·(shocks - shift)`` in each outcome, (N, size)."""
        return (direction[:, None] @ self.axes @ self.points)[:, 0]


@dataclass(frozen=True)
class ReferenceLaw:
    """Q on N paths."""

    state: State
    transition: Transition
    prices: Prices
    shift: Tensor  # m, (N, shocks)
    moving: list[int]  # the shocks that matter at this step

    @classmethod
    def of(
        cls, state: State, multipliers: Tensor, contact: Contact, other_shifts: Tensor
    ) -> "ReferenceLaw":
        problem, now, h = state.problem, state.coefficients, state.problem.step_length
        rows = rows_of(problem.constraints_at(state.step), multipliers.device)
        # A mean return is positive, so smaller multipliers stand in for any that ask for less.
        least = h * rows.prices(multipliers, contact, now.loadings).distortion.amin(1, True)
        multipliers = multipliers * (_LEAST_EXCESS_PRICE / least.clamp(max=_LEAST_EXCESS_PRICE))
        prices = rows.prices(multipliers, contact, now.loadings)
        gap = (h * prices.distortion).log1p() - h * now.premium
        shifts = torch.cat(
            [problem.market.solve_loadings(now, gap) / math.sqrt(h), other_shifts], 1
        )
        moving = moving_shocks(state)
        return cls(state, Transition.of(state), prices, _only(moving, shifts), moving)

    def only_moving(self, shifts: Tensor) -> Tensor:
        return _only(self.moving, shifts)

    @property
    def scale(self) -> Tensor:
        """a, (N,)."""
        return 1 / (1 + self.state.problem.step_length * self.prices.cost)

    def pricing_error(self) -> Tensor:
        """How far the excess prices under the shift are from ``h Γᵀμ``, (N,)."""
        excess = self.transition.mean_returns(self.shift) - 1
        return (excess - self.state.problem.step_length * self.prices.distortion).abs().amax(1)

    def log_density(self, shocks: Tensor) -> Tensor:
        """log dQ/dP, (N,)."""
        return dot(self.shift, shocks - self.shift / 2)

    def fans(self, shocks: Tensor, weights: Tensor, fineness: int) -> Iterator[GaussianFan]:
        """The fans that contain ``shocks``, a few paths at a time. They resolve best the wage,
        the predictors and the return on ``weights``, which must not depend on the shocks."""
        axes, leading = self._axes(weights)
        points = lattice_points(leading, len(self.moving), fineness)
        lattice = Lattice(points, len(self.moving), leading)
        normals = ((shocks - self.shift)[:, None] @ axes)[:, 0]
        transition = self.transition.in_terms_of(self.shift, axes)
        tilt, at_shift = self.shift[:, None] @ axes, self.log_density(self.shift)[:, None]
        count = max(1, _OUTCOMES_AT_ONCE // points) if shocks.is_cpu else len(shocks)
        for first in range(0, len(shocks), count):
            paths = slice(first, first + count)
            members, chances, drawn = lattice.orbit(normals[paths])
            outcomes = transition.on(paths).at(members)
            log_density = at_shift[paths] + (tilt[paths] @ members)[:, 0]
            fan = Fan(chances, outcomes.returns)
            yield GaussianFan(paths, fan, outcomes, log_density, drawn, axes[paths], members)

    def _axes(self, weights: Tensor) -> tuple[Tensor, int]:
        """Orthonormal axes of the moving shocks, (N, shocks, moving), and how many of them lead."""
        loadings, assets = self.transition.loadings, self.transition.assets
        own = torch.eye(loadings.shape[1], dtype=weights.dtype, device=weights.device)
        own = own[:, self.moving].expand(len(weights), -1, -1)
        others = self.moving[assets:][::-1][: MAX_LEADING - 1]
        if len(others) + 1 == len(self.moving):
            return own, len(self.moving)
        directions = torch.cat([weights[:, None] @ loadings[:, :assets], loadings[:, others]], 1)
        rotation = torch.linalg.qr((directions @ own).mT, mode="complete").Q
        return own @ rotation, len(others) + 1


def _only(columns: list[int], shifts: Tensor) -> Tensor:
    kept = torch.zeros_like(shifts)
    kept[:, columns] = shifts[:, columns]
    return kept


def moving_shocks(state: State) -> list[int]:
    life, market, step = life_of(state.problem), state.problem.market, state.step
    count = len(market.assets) + len(market.predictors)
    lasting = life.wage_volatility[step] > 0 and life.wage_income[step + 1 :].any()
    passing = life.wage_noise[step + 1] > 0 and life.wage_income[step + 1] > 0
    return [*range(count), *[count] * bool(lasting), *[count + 1] * bool(passing)]


def lattice_points(leading: int, dimensions: int, fineness: int) -> int:
    """A prime that grows with the shocks, in proportion to ``fineness``."""
    points = fineness * max(
        (0, 6, 17, 29, 37, 47, 59)[leading],
        (28 + dimensions) * (dimensions > leading),
        2 * dimensions,
    )
    while any(points % factor == 0 for factor in range(2, math.isqrt(points) + 1)):
        points += 1
    return points
