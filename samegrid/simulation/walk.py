"""The declared simulator, run under a sampling law that looks where the utility does."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.model.factor_market import FactorMarket
from samegrid.model.market import Coefficients, apply, dot
from samegrid.model.problem import Problem
from samegrid.networks.base import Dual, DualStep, Policy
from samegrid.networks.hedge import HedgePolicy
from samegrid.simulation.banks import Shocks


class Law(Enum):
    """How paths are drawn. Under the two mixtures, a random quarter follows the real law."""

    REAL = auto()
    COMPANION = auto()  # the rest are shifted to where the companion's utility lies
    POLICY = auto()  # the rest are shifted in three ways, one for each of ``policy_leans``


class Position(NamedTuple):
    weights: Tensor  # π, (N, n)
    exposure: Tensor  # Aᵀπ, (N, n)

    @classmethod
    def of(cls, weights: Tensor, coefficients: Coefficients) -> "Position":
        return cls(weights, apply(coefficients.loadings.mT, weights))

    def log_growth(self, coefficients: Coefficients, traded_shock: Tensor, h: float) -> Tensor:
        """log X' - log X: the log-Euler step."""
        noise = torch.add(traded_shock, self.exposure, alpha=-0.5 * math.sqrt(h))
        drift = coefficients.rate + dot(self.weights, coefficients.premium)
        return h * drift + math.sqrt(h) * dot(self.exposure, noise)

    def static_growth(self, coefficients: Coefficients, risk_aversion: float) -> Tensor:
        """``r + π·b - γ/2 πᵀΣπ``: the certainty equivalent's growth rate over one step."""
        risk = risk_aversion / 2 * dot(self.exposure, self.exposure)
        return coefficients.rate + dot(self.weights, coefficients.premium) - risk


def next_predictors(
    predictors: Tensor, coefficients: Coefficients, traded: Tensor, orthogonal: Tensor, h: float
) -> Tensor:
    innovation = apply(coefficients.traded, traded) + apply(coefficients.orthogonal, orthogonal)
    return predictors.add(coefficients.drift, alpha=h).add(innovation, alpha=math.sqrt(h))


class RealDate(NamedTuple):
    time: Tensor
    predictors: Tensor
    coefficients: Coefficients
    traded: Tensor  # z
    orthogonal: Tensor  # w


def real_dates(problem: Problem, shocks: Shocks) -> Iterator[RealDate]:
    """The market alone under the real law, where it depends on no policy and no dual."""
    assets, predictors = len(problem.market.assets), problem.start(shocks.count, shocks.device)
    _, stream = shocks.stream(problem.steps, assets + predictors.shape[1])
    for step, noise in enumerate(stream):
        time = noise.new_full((shocks.count,), problem.time(step))
        coefficients = problem.market.coefficients(time, predictors)
        traded, orthogonal = noise[:, :assets], noise[:, assets:]
        yield RealDate(time, predictors, coefficients, traded, orthogonal)
        predictors = next_predictors(
            predictors, coefficients, traded, orthogonal, problem.step_length
        )


def real_wealth(
    problem: Problem, policy: Policy, shocks: Shocks
) -> Iterator[tuple[RealDate, Tensor]]:
    """Each real-world date with the policy's log wealth after it, from wealth 1. Differentiable."""
    log_wealth = torch.zeros(shocks.count, dtype=torch.float64, device=shocks.device)
    for date in real_dates(problem, shocks):
        weights = policy(date.time, problem.initial_wealth * log_wealth.exp(), date.predictors)
        held = Position.of(weights, date.coefficients)
        log_wealth = log_wealth + held.log_growth(
            date.coefficients, date.traded, problem.step_length
        )
        yield date, log_wealth


def price_of_risk(problem: Problem, coefficients: Coefficients, multipliers: Tensor) -> Tensor:
    """θ = A⁻¹(b - Γᵀμ), from the very multipliers that the deflator is charged for."""
    rows, _ = problem.rows_on(multipliers.device)
    premium = torch.addmm(coefficients.premium, multipliers, rows, alpha=-1)
    if type(problem.market) is FactorMarket:
        return problem.market.solve_loadings(coefficients, premium)
    if coefficients.loadings.ndim == 2:
        return torch.linalg.solve_ex(coefficients.loadings, premium.T).result.T
    return torch.linalg.solve_ex(coefficients.loadings, premium[..., None]).result[..., 0]


def log_discount(
    problem: Problem, coefficients: Coefficients, multipliers: Tensor, theta: Tensor, shock: Tensor
) -> Tensor:
    """log H' - log H, before the tilt."""
    h, (_, limits) = problem.step_length, problem.rows_on(multipliers.device)
    noise = torch.add(shock, theta, alpha=0.5 * math.sqrt(h))
    return -h * (coefficients.rate + multipliers @ limits) - math.sqrt(h) * dot(theta, noise)


@dataclass(frozen=True)
class Date:
    """One step on N paths: the state, the decisions and the shocks that followed."""

    problem: Problem
    law: Law
    step: int
    time: Tensor
    predictors: Tensor
    coefficients: Coefficients
    dual: DualStep
    price_of_risk: Tensor
    companion: Position
    policy: Position | None
    policy_growth: Tensor | None
    traded: Tensor  # z
    orthogonal: Tensor  # w
    shift: Tensor  # √h (Aᵀπ̂ - θ), the mean of z under the companion's law

    @cached_property
    def traded_innovation(self) -> Tensor:
        """δ∥."""
        return math.sqrt(self.problem.step_length) * apply(self.coefficients.traded, self.traded)

    @cached_property
    def centred(self) -> Tensor:
        """z less its mean under the companion's law."""
        return self.traded - self.shift

    @cached_property
    def apart(self) -> Tensor:
        """``Aᵀ(π - π̂)``."""
        assert self.policy is not None
        return self.policy.exposure - self.companion.exposure


def policy_leans(risk_aversion: float) -> tuple[float, float, float]:
    """The λ of the three shifted laws, which add ``λ √h Aᵀ(π - π̂)`` to the companion's shift.

    They follow the three terms of the residual: the dual's, the policy's budget and its utility.
    """
    return 0.0, 1.0, 1.0 - risk_aversion


def walk(
    dual: Dual,
    shocks: Sequence[Shocks],
    law: Law,
    policy: Policy | None = None,
    *,
    first_step: int = 0,
    predictors: Tensor | None = None,
    wander: float = 0.0,
) -> Iterator[Date]:
    """Simulate the runs of paths in ``shocks`` side by side, from wealth 1.

    ``wander`` gives three paths in four a random drift of their predictors, to show a network
    the tails. Such paths serve only a loss that needs no likelihood ratio.
    """
    problem, device = dual.problem, shocks[0].device
    assets, h = len(problem.market.assets), problem.step_length
    width = assets + len(problem.market.predictors)
    dates = problem.steps - first_step + (wander > 0)
    draws, streams = zip(*(run.stream(dates, width) for run in shocks), strict=True)
    noises = (
        parts[0] if len(parts) == 1 else torch.cat(parts) for parts in zip(*streams, strict=True)
    )
    quarter = (4 * torch.cat(draws)[:, None]).long() * (law is not Law.REAL)
    moved = (quarter > 0).double()
    lean = moved.new_tensor([0.0, *policy_leans(problem.risk_aversion)])[quarter] * math.sqrt(h)
    if predictors is None:
        predictors = problem.start(len(quarter), device)
    log_wealth = predictors.new_zeros(len(quarter))
    if wander:
        push = next(noises)[:, assets:] * (quarter < 3) * (wander * math.sqrt(h) / dual.spread)

    for step, noise in enumerate(noises, first_step):
        time = torch.full_like(log_wealth, problem.time(step))
        coefficients = problem.market.coefficients(time, predictors)
        said = dual.step(time, predictors, coefficients)
        theta = price_of_risk(problem, coefficients, said.multipliers)
        companion = Position.of(said.companion.weights, coefficients)
        shift = (companion.exposure - theta) * math.sqrt(h)
        traded = torch.addcmul(noise[:, :assets], moved, shift)
        orthogonal = torch.addcmul(noise[:, assets:], moved, said.tilt.offset)
        if wander:
            traded += apply(coefficients.traded.mT, push)
            orthogonal += apply(coefficients.orthogonal.mT, push)
        held = growth = None
        if policy is not None:
            state = time, problem.initial_wealth * log_wealth.exp(), predictors
            if isinstance(policy, HedgePolicy):
                held = Position.of(policy(*state, said.companion.active), coefficients)
            else:
                held = Position.of(policy(*state), coefficients)
            if law is Law.POLICY:
                traded.addcmul_(lean, held.exposure - companion.exposure)
            growth = held.log_growth(coefficients, traded, h)
            log_wealth = log_wealth + growth
        yield Date(
            problem, law, step, time, predictors, coefficients, said, theta, companion, held,
            growth, traded, orthogonal, shift,
        )  # fmt: skip
        predictors = next_predictors(predictors, coefficients, traded, orthogonal, h)
