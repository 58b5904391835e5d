"""Routes to remote states: how far to push each lever, by when, and how long to hold it there.

Lever 0 is wealth. Then come the predictors' levers and, for a policy that reads its holdings, each
asset's return.

Proof: docs/user-policies.md, "The search".
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.model.state import State
from verify.bounds.pushes import ShockDirections, arrival_shapes, predictor_directions
from verify.policies.falling_markets import wage_directions
from verify.policies.guard import GuardedPolicy
from verify.policies.trials import PathStatistics, TrialDate, follow, uniforms

_NEAR = 1.5, 8.0  # standard deviations; half of the first routes end between these
_ALIKE = 0.2  # the cosine between two routes


class Routes(NamedTuple):
    """Each is (routes, levers)."""

    distance: Tensor  # in standard deviations, with a sign
    arrival: Tensor  # the date, not yet rounded
    stay: Tensor  # the share of the dates left for which the push is kept up

    def at(self, routes: Tensor) -> "Routes":
        return Routes(*(part[routes] for part in self))

    def joined(self, other: "Routes") -> "Routes":
        return Routes(*map(torch.cat, zip(self, other, strict=True)))

    def kinds(self) -> Tensor:
        """A label for each route: its main lever, that lever's sign, and how far it goes."""
        lever = self.distance.abs().argmax(1, keepdim=True)
        ring = (self.distance.norm(dim=1).clamp(min=2).log() / math.log(1.5)).long()
        return 2 * (ring * self.distance.shape[1] + lever[:, 0]) + (
            self.distance.gather(1, lever)[:, 0] > 0
        )


@dataclass(frozen=True)
class Router:
    guard: GuardedPolicy
    statistics: PathStatistics
    levers: ShockDirections  # all but wealth
    reach: float  # no path further than this can matter
    generator: torch.Generator
    furthest_push: float = 25.0  # of any lever but wealth downwards

    @classmethod
    def of(
        cls,
        guard: GuardedPolicy,
        statistics: PathStatistics,
        reach: float,
        generator: torch.Generator,
    ) -> "Router":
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
        return 1 + len(self.levers.directions)

    def scattered(self, routes: int) -> Routes:
        """Along one lever, into the corner of two, or along all at once."""
        levers, last = self.count, self.guard.problem.steps - 1
        order = self._uniform(routes, levers)
        order[:, 0] -= (self._uniform(routes) < 0.3).double()
        used = torch.tensor([1, 1, 1, 2, 2, levers])[(6 * self._uniform(routes)).long()]
        direction = self._normal(routes, levers) * (order.argsort(1).argsort(1) < used[:, None])
        direction[:, 0] = direction[:, 0].abs() * (self._uniform(routes) - 0.65).sign()
        share, timing = self._uniform(routes, 1), self._uniform(routes, levers)
        near = _NEAR[0] + (_NEAR[1] - _NEAR[0]) * share
        distance = near.where(self._uniform(routes, 1) < 0.5, 4 * (self.reach / 4) ** share)
        timing = timing.where(self._uniform(routes, 1) < 0.3, timing[:, :1])
        arrival = (0.5 + last * timing).where(self._uniform(routes, 1) < 0.7, last**timing)
        stay = 2.5 * self._uniform(routes, 1).expand(-1, levers) - 1
        direction = torch.nn.functional.normalize(direction, dim=1)
        return self._within(Routes(distance * direction, arrival, stay))

    def varied(self, parents: Routes) -> Routes:
        """Nudge each route; some also drop a lever, take one up, or turn to their like."""
        routes, levers = parents.distance.shape
        distance, arrival, stay = parents
        # The mean of like routes keeps what they share, and drops what is chance in each.
        unit = torch.nn.functional.normalize(distance)
        alike = (unit @ unit.T > _ALIKE).double()
        shared = torch.nn.functional.normalize(alike @ unit) * distance.norm(dim=1, keepdim=True)
        blended = self._uniform(routes, 1) < 0.4
        main = distance.abs().argmax(1, keepdim=True)
        distance = shared.where(blended, distance)
        arrival, stay = (part.gather(1, main).where(blended, part) for part in (arrival, stay))
        size = 2 * self._uniform(routes, 1).square()

        def nudge() -> Tensor:
            return size * self._normal(routes, levers)

        distance = distance * (0.12 * nudge()).exp() + 0.3 * nudge() * (distance != 0)
        distance = distance + 1.5 * nudge() * (self._uniform(routes, levers) < 0.3 / levers)
        distance = distance * (self._uniform(routes, levers) > 0.3 / levers * (levers > 1))
        return self._within(
            Routes(
                distance,
                arrival * (0.25 * nudge()[:, :1] + 0.1 * nudge()).exp(),
                stay + 0.2 * nudge(),
            )
        )

    def drifts(self, routes: Routes) -> Tensor:
        """(routes, dates, width). Wealth is pushed along what the policy holds on the way."""
        dates, persistence = self.guard.problem.steps, self.levers.persistence
        arrival, steps = routes.arrival.round(), torch.arange(dates)
        shapes = arrival_shapes(persistence, arrival[:, 1:], dates)
        # A move stays if each date makes up what reversion takes.
        moved = 1 / shapes.amax(2)
        leaving = arrival + routes.stay * (dates - 1 - arrival)
        staying = (steps >= arrival[..., None]) & (steps < leaving[..., None])
        shapes += staying[:, 1:] * (moved * (1 - persistence))[..., None]
        drifts = (routes.distance[:, 1:, None] * shapes).mT @ self.levers.directions

        risk = self.statistics.risk + 0.1 * self.statistics.risk.mean() + 1e-12
        pace = torch.nn.functional.normalize(risk * (steps < arrival[:, :1]), dim=1, eps=1e-300)
        pace = pace * routes.distance[:, :1]

        def push(decision: TrialDate) -> Tensor:
            step, exposure = decision.market.step, decision.held.exposure
            along = torch.nn.functional.normalize(exposure + 0.05 * self.statistics.exposure[step])
            drifts[:, step, : along.shape[1]] += pace[:, step, None] * along.nan_to_num(0.0)
            return drifts[:, step]

        for _ in follow(self.guard, len(drifts), push):
            pass
        return drifts

    def _within(self, routes: Routes) -> Routes:
        most = min(self.reach, self.furthest_push)
        distance = routes.distance.clamp(-most, most)
        distance[:, 0] = routes.distance[:, 0].clamp(-self.reach, most)
        arrival = routes.arrival.clamp(1, self.guard.problem.steps - 1)
        return Routes(distance, arrival, routes.stay.clamp(0, 1))

    def _uniform(self, *shape: int) -> Tensor:
        return uniforms(self.generator, *shape)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=self.generator)
