"""The reference law with hidden regimes: each has a share of its own, and Gaussian shocks in it.

A fan holds one lattice orbit in every regime, however unlikely the regime is.
Proof: docs/markets.md, "Hidden regimes".
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import log_ndtr

from samegrid.kinds.cash_flows.fan import Fan
from samegrid.kinds.cash_flows.gaussian_law import GaussianFan, GaussianLaw
from samegrid.kinds.cash_flows.reference_law import (
    LawProposal,
    ReferenceLaw,
    StepFan,
    only_moving,
    runs_of_paths,
)
from samegrid.kinds.cash_flows.transition import WAGE_SHOCKS, Outcomes, Transition
from samegrid.model.market import dot
from samegrid.model.problem import Problem
from samegrid.model.regime_market import RegimeMarket
from samegrid.model.state import State

_BISECTIONS = 7


@dataclass(frozen=True)
class RegimeFan(StepFan):
    """The outcomes of the first regime, then those of the second, and so on."""

    regimes: list[GaussianFan]
    thresholds: Tensor  # of the shocks that pick the regime, (N, S - 1)

    def likelihood_ratio(self, shift: Tensor) -> Tensor:
        within, picking = _parted(shift, len(self.regimes))
        moved = _log_chances(self.thresholds - picking) - _log_chances(self.thresholds)
        ratios = torch.stack([fan.likelihood_ratio(within) for fan in self.regimes], dim=1)
        return (moved.nan_to_num(0.0).exp()[..., None] * ratios).flatten(1)

    def shock_change(self, change: Tensor) -> Tensor:
        changes = change.unflatten(1, (len(self.regimes), -1))
        within = [fan.shock_change(changes[:, s]) for s, fan in enumerate(self.regimes)]
        # A regime is drawn if its own shock is above its threshold, and all later ones below.
        masses, edge = changes.sum(2), self.thresholds
        log_density = -edge.square() / 2 - math.log(2 * math.pi) / 2
        above, below = ((log_density - log_ndtr(x)).exp().nan_to_num(0.0) for x in (-edge, edge))
        picking = masses[:, 1:] * above - masses.cumsum(1)[:, :-1] * below
        return _joined(torch.stack(within).sum(0), picking)


@dataclass(frozen=True)
class RegimeLaw(ReferenceLaw):
    market: RegimeMarket
    regimes: list[GaussianLaw]  # Q given each regime; their shocks leave out those that pick it
    log_tilts: Tensor  # of each regime's share over its real chance, but for a constant, (N, S)

    @classmethod
    def of(cls, state: State, proposal: LawProposal) -> Self:
        """Lean against the companion's return, as its marginal utility does. Then add to the log
        returns of every regime the one vector that gives them the mean ``1 + h Γᵀμ``."""
        problem, market, prices = state.problem, state.problem.market, proposal.prices(state)
        assert isinstance(market, RegimeMarket)
        weights, h = proposal.contact.weights, problem.step_length
        shift = only_moving(state, pad(proposal.other_shifts, (weights.shape[1], 0)))
        within, picking = _parted(shift, len(market.regimes))
        signals = state.predictors[:, : market.signal_count]
        insides = (State(own, state.step, signals) for own in _gaussian_problems(problem))
        regimes = [GaussianLaw(inside, prices, within, Transition.of(inside)) for inside in insides]
        wanted = h * dot(weights, prices.distortion)
        aversion, log_tilts = _lean(market.chances(state.predictors), regimes, weights, wanted)
        regimes = [law.tilted(-aversion * weights) for law in regimes]
        leaning = cls(state, prices, _joined(within, 0 * picking), market, regimes, log_tilts)

        gap = (h * prices.distortion).log1p() - leaning.mean_returns().log()
        return replace(leaning, regimes=[_with_returns_moved(law, gap) for law in regimes])

    @cached_property
    def log_ratios(self) -> Tensor:
        """Of each regime's share to its real chance, (N, S)."""
        total = (self._chances.log() + self.log_tilts).logsumexp(1, keepdim=True)
        return self.log_tilts - total

    @cached_property
    def shares(self) -> Tensor:
        """The regimes' chances under Q, (N, S)."""
        return (self._chances.log() + self.log_ratios).exp()

    @cached_property
    def _chances(self) -> Tensor:
        return self.market.chances(self.state.predictors)

    def mean_returns(self) -> Tensor:
        means = torch.stack([law.mean_returns() for law in self.regimes], dim=1)
        return (self.shares[..., None] * means).sum(1)

    def log_density(self, shocks: Tensor) -> Tensor:
        within, drawn = self._drawn(shocks)
        each = torch.stack([law.log_density(within) for law in self.regimes], dim=1)
        return (each + self.log_ratios).gather(1, drawn[:, None])[:, 0]

    def tilted(self, tilt: Tensor) -> Self:
        regimes, log_means = [law.tilted(tilt) for law in self.regimes], []
        for before, after in zip(self.regimes, regimes, strict=True):
            midway = before.transition.at(((before.shift + after.shift) / 2)[..., None])
            log_means.append(dot(tilt, midway.returns[..., 0].log()))
        return replace(self, regimes=regimes, log_tilts=self.log_tilts + torch.stack(log_means, 1))

    def fans(self, shocks: Tensor, weights: Tensor, fineness: int) -> Iterator[RegimeFan]:
        market, predictors = self.market, self.state.predictors
        within, drawn = self._drawn(shocks)
        frames = [law.frame(weights, fineness) for law in self.regimes]
        pairs = [(law, axes) for law, (axes, _) in zip(self.regimes, frames, strict=True)]
        normals = torch.stack([law.coordinates(within, axes) for law, axes in pairs], dim=1)
        normals = normals[torch.arange(len(drawn), device=drawn.device), drawn]
        lattice, means = frames[0][1], market.means(predictors)
        thresholds = market.thresholds(predictors)
        for paths in runs_of_paths(shocks, len(pairs) * lattice.points):
            orbit = lattice.orbit(normals[paths])
            fans = [law.fan_on(paths, axes, orbit) for law, axes in pairs]
            parts = zip(*(fan.outcomes for fan in fans), strict=True)
            outcomes = Outcomes(*(torch.cat(part, dim=-1) for part in parts))
            observed = torch.cat([outcomes.returns.log(), outcomes.predictors], dim=1)
            after = market.predictors_after(predictors[paths], means[paths], observed)
            chances = self.shares[paths, :, None] * orbit.chances[:, None]
            log_density = torch.stack([fan.log_density for fan in fans], dim=1)
            yield RegimeFan(
                paths,
                Fan(chances.flatten(1), outcomes.returns),
                outcomes._replace(predictors=after),
                (log_density + self.log_ratios[paths, :, None]).flatten(1),
                drawn[paths] * orbit.chances.shape[1] + orbit.drawn,
                fans,
                thresholds[paths],
            )

    def _drawn(self, shocks: Tensor) -> tuple[Tensor, Tensor]:
        """The shocks within the regime, and the regime."""
        untraded = shocks[:, len(self.market.assets) :]
        drawn = self.market.drawn_regime(self.state.predictors, untraded)
        return _parted(shocks, len(self.regimes))[0], drawn


@lru_cache(maxsize=16)
def _gaussian_problems(problem: Problem) -> list[Problem]:
    """The problem in each regime, as if that lasted."""
    assert isinstance(problem.market, RegimeMarket)
    return [replace(problem, market=regime) for regime in problem.market.regimes]


def _lean(
    chances: Tensor, regimes: list[GaussianLaw], weights: Tensor, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """The risk aversion (N, 1) at which marginal utility gives the return on ``weights`` about the
    ``wanted`` excess price, and the log of that marginal utility in each regime, (N, S)."""
    excess = torch.stack([dot(weights, law.mean_returns() - 1) for law in regimes], dim=1)
    exposures = [weights[:, None] @ law.transition.return_loadings for law in regimes]
    variance, log_growth = torch.cat(exposures, 1).square().sum(2), excess.clamp(min=-0.999).log1p()
    aversion = torch.zeros_like(wanted[:, None])
    for halving in range(1, _BISECTIONS + 1):
        tried = aversion + regimes[0].state.problem.risk_aversion / 2**halving
        shares = (chances.log() - tried * log_growth).softmax(1)
        price = dot(shares, (log_growth - tried * variance).expm1())
        aversion = torch.where((price > wanted)[:, None], tried, aversion)
    return aversion, -aversion * log_growth


def _with_returns_moved(law: GaussianLaw, change: Tensor) -> GaussianLaw:
    """``change`` is added to the mean log returns."""
    problem = law.state.problem
    traded = problem.market.solve_loadings(law.state.coefficients, change)
    traded = pad(traded, (0, law.shift.shape[1] - traded.shape[1]))
    return replace(law, shift=law.shift + traded / math.sqrt(problem.step_length))


def _log_chances(thresholds: Tensor) -> Tensor:
    """Of each regime, if standard normal shocks meet these thresholds, (N, S)."""
    later_below = log_ndtr(thresholds).flip(1).cumsum(1).flip(1)
    return pad(log_ndtr(-thresholds), (1, 0)) + pad(later_below, (0, 1))


def _parted(shocks: Tensor, regimes: int) -> tuple[Tensor, Tensor]:
    """The shocks within a regime, and those that pick it, which stand before the wage's."""
    first = shocks.shape[1] - WAGE_SHOCKS - (regimes - 1)
    within = torch.cat([shocks[:, :first], shocks[:, -WAGE_SHOCKS:]], dim=1)
    return within, shocks[:, first:-WAGE_SHOCKS]


def _joined(within: Tensor, picking: Tensor) -> Tensor:
    return torch.cat([within[:, :-WAGE_SHOCKS], picking, within[:, -WAGE_SHOCKS:]], dim=1)
