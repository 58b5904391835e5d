"""Excursions to remote states: how far each coordinate is pushed, by when, and for how long.

Coordinate 0 is wealth. Then come the predictors, each asset's return for a policy that reads its
holdings, and the wage.

Proof: docs/user-policies.md, "The search".
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.model.state import State
from verify.bounds.pushes import ShockDirections, arrival_shapes, predictor_directions
from verify.policies.falling_markets import wage_directions
from verify.policies.guard import GuardedPolicy
from verify.policies.row_orders import reordered, row_order
from verify.policies.trials import PathStatistics, TrialDate, follow, uniforms

_NEAR = 1.5, 8.0  # standard deviations; half of the first excursions end between these
_ALIKE = 0.2  # the cosine between two excursions


class Excursions(NamedTuple):
    """Each is (excursions, coordinates)."""

    distance: Tensor  # in standard deviations, with a sign
    arrival: Tensor  # the date, not yet rounded
    stay: Tensor  # the share of the dates left for which the push is kept up

    def at(self, excursions: Tensor) -> "Excursions":
        return Excursions(*(part[excursions] for part in self))

    def joined(self, other: "Excursions") -> "Excursions":
        return Excursions(*map(torch.cat, zip(self, other, strict=True)))

    def kinds(self) -> Tensor:
        """A label for each: its main coordinate, that coordinate's sign, and how far it goes."""
        coordinate = self.distance.abs().argmax(1, keepdim=True)
        distance_band = (self.distance.norm(dim=1).clamp(min=2).log() / math.log(1.5)).long()
        return 2 * (distance_band * self.distance.shape[1] + coordinate[:, 0]) + (
            self.distance.gather(1, coordinate)[:, 0] > 0
        )


@dataclass(frozen=True)
class ExcursionSampler:
    guard: GuardedPolicy
    statistics: PathStatistics
    shock_directions: ShockDirections  # all but wealth
    reach: float  # no path further than this can matter
    generator: torch.Generator
    furthest_push: float = 25.0  # of any coordinate but wealth downwards

    @classmethod
    def of(
        cls,
        guard: GuardedPolicy,
        statistics: PathStatistics,
        reach: float,
        generator: torch.Generator,
    ) -> "ExcursionSampler":
        problem = guard.problem
        directions, persistence = predictor_directions(problem)
        if any(caller.takes_holdings for caller in guard.callers):
            loadings = State.today(problem, 1).coefficients.loadings
            returns = torch.nn.functional.normalize(loadings.reshape(loadings.shape[-2:]), dim=1)
            returns = torch.nn.functional.pad(returns, (0, directions.shape[1] - len(returns)))
            directions = torch.cat([directions, returns])
            persistence = torch.cat([persistence, persistence.new_ones(len(returns))])
        if problem.life is not None and problem.life.has_wage_risk:
            wage, lasting = wage_directions(problem)
            directions, persistence = (
                torch.cat([directions, wage]),
                torch.cat([persistence, lasting]),
            )
        return cls(guard, statistics, ShockDirections(directions, persistence), reach, generator)

    @property
    def count(self) -> int:
        return 1 + len(self.shock_directions.directions)

    @cached_property
    def row_orders(self) -> Tensor | None:
        return row_order(self.guard.problem, self.statistics.exposure)

    def at_random(self, excursions: int) -> Excursions:
        """Along one coordinate, into the corner of two, or along all at once."""
        coordinates, last = self.count, self.guard.problem.steps - 1
        order = self._uniform(excursions, coordinates)
        order[:, 0] -= (self._uniform(excursions) < 0.3).double()
        used = torch.tensor([1, 1, 1, 2, 2, coordinates])[(6 * self._uniform(excursions)).long()]
        direction = self._normal(excursions, coordinates) * (
            order.argsort(1).argsort(1) < used[:, None]
        )
        direction[:, 0] = direction[:, 0].abs() * (self._uniform(excursions) - 0.65).sign()
        share, timing = self._uniform(excursions, 1), self._uniform(excursions, coordinates)
        near = _NEAR[0] + (_NEAR[1] - _NEAR[0]) * share
        distance = near.where(self._uniform(excursions, 1) < 0.5, 4 * (self.reach / 4) ** share)
        timing = timing.where(self._uniform(excursions, 1) < 0.3, timing[:, :1])
        arrival = (0.5 + last * timing).where(self._uniform(excursions, 1) < 0.7, last**timing)
        stay = 2.5 * self._uniform(excursions, 1).expand(-1, coordinates) - 1
        direction = torch.nn.functional.normalize(direction, dim=1)
        return self._within(Excursions(distance * direction, arrival, stay))

    def varied(self, parents: Excursions) -> Excursions:
        """Nudge each excursion; some also drop a coordinate, take one up, or turn to their like."""
        excursions, coordinates = parents.distance.shape
        distance, arrival, stay = parents
        # The mean of like excursions keeps what they share, and drops what is chance in each.
        unit = torch.nn.functional.normalize(distance)
        alike = (unit @ unit.T > _ALIKE).double()
        shared = torch.nn.functional.normalize(alike @ unit) * distance.norm(dim=1, keepdim=True)
        blended = self._uniform(excursions, 1) < 0.4
        main = distance.abs().argmax(1, keepdim=True)
        distance = shared.where(blended, distance)
        arrival, stay = (part.gather(1, main).where(blended, part) for part in (arrival, stay))
        size = 2 * self._uniform(excursions, 1).square()

        def nudge() -> Tensor:
            return size * self._normal(excursions, coordinates)

        distance = distance * (0.12 * nudge()).exp() + 0.3 * nudge() * (distance != 0)
        distance = distance + 1.5 * nudge() * (
            self._uniform(excursions, coordinates) < 0.3 / coordinates
        )
        distance = distance * (
            self._uniform(excursions, coordinates) > 0.3 / coordinates * (coordinates > 1)
        )
        return self._within(
            Excursions(
                distance,
                arrival * (0.25 * nudge()[:, :1] + 0.1 * nudge()).exp(),
                stay + 0.2 * nudge(),
            )
        )

    def drifts(self, excursions: Excursions) -> Tensor:
        """(excursions, dates, width). Wealth is pushed along what the policy holds on the way."""
        dates, persistence = self.guard.problem.steps, self.shock_directions.persistence
        arrival, steps = excursions.arrival.round(), torch.arange(dates)
        shapes = arrival_shapes(persistence, arrival[:, 1:], dates)
        # A move stays if each date makes up what reversion takes.
        moved = 1 / shapes.amax(2)
        leaving = arrival + excursions.stay * (dates - 1 - arrival)
        staying = (steps >= arrival[..., None]) & (steps < leaving[..., None])
        shapes += staying[:, 1:] * (moved * (1 - persistence))[..., None]
        drifts = (excursions.distance[:, 1:, None] * shapes).mT @ self.shock_directions.directions

        risk = self.statistics.risk + 0.1 * self.statistics.risk.mean() + 1e-12
        pace = torch.nn.functional.normalize(risk * (steps < arrival[:, :1]), dim=1, eps=1e-300)
        pace = pace * excursions.distance[:, :1]

        def push(decision: TrialDate) -> Tensor:
            step, exposure = decision.market.step, decision.held.exposure
            if self.row_orders is not None:
                drifts[:, step, 0] += pace[:, step]
                return reordered(drifts[:, step], self.row_orders[step])
            along = torch.nn.functional.normalize(exposure + 0.05 * self.statistics.exposure[step])
            drifts[:, step, : along.shape[1]] += pace[:, step, None] * along.nan_to_num(0.0)
            return drifts[:, step]

        for _ in follow(self.guard, len(drifts), push):
            pass
        return drifts

    def _within(self, excursions: Excursions) -> Excursions:
        most = min(self.reach, self.furthest_push)
        distance = excursions.distance.clamp(-most, most)
        distance[:, 0] = excursions.distance[:, 0].clamp(-self.reach, most)
        arrival = excursions.arrival.clamp(1, self.guard.problem.steps - 1)
        return Excursions(distance, arrival, excursions.stay.clamp(0, 1))

    def _uniform(self, *shape: int) -> Tensor:
        return uniforms(self.generator, *shape)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=self.generator)
