"""The reference law with a table of scenarios: it gives the rows other chances.

A short table is one fan. A long one is dealt into fixed classes, every so many rows from the worst
to the best, and the fan is the class of the row drawn. Proof: docs/markets.md, "Scenario tables".
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr

from samegrid.kinds.cash_flows.fan import PRICING_TOLERANCE, Fan
from samegrid.kinds.cash_flows.gaussian_law import GaussianFan, GaussianLaw
from samegrid.kinds.cash_flows.lattice import Lattice, Orbit
from samegrid.kinds.cash_flows.reference_law import (
    LawProposal,
    ReferenceLaw,
    StepFan,
    moving_shocks,
    only_moving,
    runs_of_paths,
)
from samegrid.kinds.cash_flows.transition import Transition
from samegrid.model.scenario_market import ScenarioMarket, ScenarioTable
from samegrid.model.state import State

_LEAST_SHARE = 0.01  # of its proposed chance, that a row keeps
_LOG_RANGE = 100.0
# For each unit of fineness: a class's rows, and a fan's outcomes where the wage moves too.
_ROWS, _ROWS_AN_ASSET, _OUTCOMES_WITH_A_WAGE = 32, 3, 80


@dataclass(frozen=True)
class ScenarioFan(StepFan):
    """Each outcome is a row of the table with a point of the wage's lattice."""

    table: ScenarioTable
    rows: Tensor  # (N, size)
    wage: GaussianFan

    def likelihood_ratio(self, shift: Tensor) -> Tensor:
        edges = pad(pad(self.table.edges, (1, 0), value=-math.inf), (0, 1), value=math.inf)
        chances = ndtr(edges[self.rows + 1] - shift[:, :1]) - ndtr(edges[self.rows] - shift[:, :1])
        assets = self.fan.returns.shape[1]
        of_wage = self.wage.likelihood_ratio(pad(shift[:, assets:], (assets, 0)))
        return len(self.table.payoffs) * chances * of_wage

    def shock_change(self, change: Tensor) -> Tensor:
        moved = self.wage.shock_change(change)
        moved[:, 0] = (change * self.table.mean_shocks[self.rows]).sum(1)
        return moved


@dataclass(frozen=True)
class ScenarioLaw(ReferenceLaw):
    market: ScenarioMarket
    chances: Tensor  # of the rows under Q, all positive, (N, M)
    wage: GaussianLaw  # Q of the wage's shocks, which are independent of the row

    @classmethod
    def of(cls, state: State, proposal: LawProposal) -> Self:
        """Start from the companion's marginal utility, and correct it by one linear solve. Where
        no positive chances result, mix in fair ones, and shrink the multipliers to match."""
        problem, market, prices = state.problem, state.problem.market, proposal.prices(state)
        assert isinstance(market, ScenarioMarket)
        table, weights = market.table(state.time.device), proposal.contact.weights
        payoffs, fair = table.payoffs, table.fair_chances
        aversion = proposal.aversion.clamp(max=problem.risk_aversion)[:, None]
        logs = -aversion * (weights @ payoffs[:, 1:].T).clamp(min=-0.999).log1p()
        proposed = (logs - logs.amax(1, keepdim=True)).clamp(min=-_LOG_RANGE).softmax(1)

        wanted = pad(problem.step_length * prices.distortion, (1, 0), value=1.0)
        products = (payoffs[:, :, None] * payoffs[:, None]).flatten(1)
        moments = (proposed @ products).unflatten(1, (payoffs.shape[1], -1))
        slopes = torch.linalg.solve_ex(moments, wanted - proposed @ payoffs).result
        chances = proposed * (1 + slopes @ payoffs.T)

        least = _LEAST_SHARE * proposed.minimum(fair)
        mixed = ((least - chances).clamp(min=0) / (fair - chances.minimum(least))).amax(1, True)
        sound = (chances @ payoffs - wanted).abs().amax(1, True) <= PRICING_TOLERANCE
        mixed = torch.where(sound, mixed, 1.0)
        chances = torch.where(sound, chances.lerp(fair, mixed).maximum(least), fair)
        prices = replace(prices, multipliers=prices.multipliers * (1 - mixed))

        shift = only_moving(state, pad(proposal.other_shifts, (weights.shape[1], 0)))
        wage = GaussianLaw(state, prices, shift, Transition.of(state))
        return cls(state, prices, shift, market, chances / chances.sum(1, keepdim=True), wage)

    @property
    def table(self) -> ScenarioTable:
        return self.market.table(self.chances.device)

    def mean_returns(self) -> Tensor:
        return 1 + self.chances @ self.table.payoffs[:, 1:]

    def log_density(self, shocks: Tensor) -> Tensor:
        chance = self.chances.gather(1, self.market.drawn_row(shocks)[:, None])[:, 0]
        return (chance * self.chances.shape[1]).log() + self.wage.log_density(shocks)

    def tilted(self, tilt: Tensor) -> Self:
        log_chances = self.chances.log() + self.table.log_returns @ tilt
        return replace(self, chances=log_chances.softmax(1))

    def fans(self, shocks: Tensor, weights: Tensor, fineness: int) -> Iterator[ScenarioFan]:
        table, (count, assets) = self.table, self.table.log_returns.shape
        classes = max(1, count // (fineness * (_ROWS + _ROWS_AN_ASSET * assets)))
        size = math.ceil(count / classes)
        row = self.market.drawn_row(shocks)
        place, first = row // classes, row % classes
        moving = [shock for shock in moving_shocks(self.state) if shock >= assets]
        axes = torch.eye(shocks.shape[1], dtype=shocks.dtype, device=shocks.device)
        axes = axes[:, moving].expand(len(shocks), -1, -1)
        normals = self.wage.coordinates(shocks, axes)
        points = size * math.ceil(fineness * _OUTCOMES_WITH_A_WAGE / size) if moving else size
        stride, members = _stride(size) if moving else 1, torch.arange(points, device=row.device)
        for paths in runs_of_paths(shocks, points):
            if moving:
                orbit = Lattice(points, len(moving), len(moving)).orbit(normals[paths])
            else:
                nothing = normals[paths, :, None].expand(-1, -1, size)
                orbit = Orbit(nothing, normals.new_ones(len(nothing), size), place[paths])
            # A turn of the lattice moves ``stride`` places round the class, so each member of the
            # fan would give the same pairs. A short class is filled up with rows of no chance.
            places = (place[paths, None] + stride * (members - orbit.drawn[:, None])) % size
            rows = first[paths, None] + classes * places
            exists, rows = rows < count, rows.clamp(max=count - 1)
            own, wage = self.chances[paths].gather(1, rows), self.wage.fan_on(paths, axes, orbit)
            chances = exists * own * orbit.chances
            returns = table.log_returns.exp()[rows].mT
            yield ScenarioFan(
                paths,
                Fan(chances / chances.sum(1, keepdim=True), returns),
                wage.outcomes._replace(returns=returns),
                (count * own).log() + wage.log_density,
                orbit.drawn,
                table,
                rows,
                wage,
            )


def _stride(size: int) -> int:
    """Near the golden section, which spreads the rows evenly over the wage's shocks."""
    return next(g for g in range(round(0.382 * size), size + 2) if math.gcd(g, size) == 1)
