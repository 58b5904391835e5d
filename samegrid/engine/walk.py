"""A dual, its companion and a policy on common paths, under a sampling law."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks
from samegrid.engine.laws import Law, gap_shares
from samegrid.kinds.frictionless.deflator import price_of_risk
from samegrid.kinds.frictionless.dual import Dual, DualOutput
from samegrid.kinds.frictionless.hedge import HedgePolicy
from samegrid.model.market import Coefficients, apply
from samegrid.model.rows import Prices, rows_of
from samegrid.model.state import Portfolio, Position, State
from samegrid.networks.base import Policy


@dataclass(frozen=True)
class Step:
    """One step on N paths: the state, the decisions and the shocks that followed."""

    state: State
    law: Law
    dual: DualOutput
    prices: Prices
    price_of_risk: Tensor
    companion: Position
    policy: Position | None
    policy_after: Portfolio | None
    traded: Tensor  # z
    orthogonal: Tensor  # w
    shift: Tensor  # √h (Aᵀπ̂ - θ), the mean of z under the companion's law

    @property
    def coefficients(self) -> Coefficients:
        return self.state.coefficients

    @cached_property
    def traded_innovation(self) -> Tensor:
        """δ∥."""
        root = math.sqrt(self.state.problem.step_length)
        return root * apply(self.coefficients.traded, self.traded)

    @cached_property
    def centred(self) -> Tensor:
        """z less its mean under the companion's law."""
        return self.traded - self.shift

    @cached_property
    def exposure_gap(self) -> Tensor:
        """``Aᵀ(π - π̂)``."""
        assert self.policy is not None
        return self.policy.exposure - self.companion.exposure


def walk(
    dual: Dual,
    shocks: Sequence[Shocks],
    law: Law,
    policy: Policy | None = None,
    *,
    first_step: int = 0,
    predictors: Tensor | None = None,
    exploration: float = 0.0,
) -> Iterator[Step]:
    """Simulate the runs of paths in ``shocks`` side by side, from wealth 1.

    ``exploration`` gives three paths in four a random drift of their predictors, to show a network
    the tails. Such paths serve only a loss that needs no likelihood ratio.
    """
    problem, device = dual.problem, shocks[0].device
    assets, root = len(problem.market.assets), math.sqrt(problem.step_length)
    width = assets + len(problem.market.predictors)
    dates = problem.steps - first_step + (exploration > 0)
    draws, streams = zip(*(run.stream(dates, width) for run in shocks), strict=True)
    noises = (
        parts[0] if len(parts) == 1 else torch.cat(parts) for parts in zip(*streams, strict=True)
    )
    quarter = (4 * torch.cat(draws)[:, None]).long() * (law is not Law.REAL)
    moved = (quarter > 0).double()
    gap_share = moved.new_tensor([0.0, *gap_shares(problem.utility)])[quarter] * root
    if predictors is None:
        predictors = problem.start(len(quarter), device)
    state, rows = State(problem, first_step, predictors), rows_of(problem.constraints, device)
    portfolio = None if policy is None else Portfolio.starting_at(state)
    if exploration:
        push = next(noises)[:, assets:] * (quarter < 3) * (exploration * root / dual.spread)

    for noise in noises:
        coefficients = state.coefficients
        dual_step = dual.step(state.time, state.predictors, coefficients)
        prices = rows.prices(dual_step.multipliers, dual_step.companion, coefficients.loadings)
        theta = price_of_risk(problem, coefficients, prices.distortion)
        companion = Position.of(dual_step.companion.weights, coefficients)
        shift = (companion.exposure - theta) * root
        traded = torch.addcmul(noise[:, :assets], moved, shift)
        orthogonal = torch.addcmul(noise[:, assets:], moved, dual_step.tilt.offset)
        if exploration:
            traded += apply(coefficients.traded.mT, push)
            orthogonal += apply(coefficients.orthogonal.mT, push)
        held = None
        if policy is not None and portfolio is not None:
            arguments = portfolio.policy_arguments(state)
            if isinstance(policy, HedgePolicy):
                held = Position.of(policy(*arguments, dual_step.companion.active), coefficients)
            else:
                held = Position.of(policy(*arguments), coefficients)
            if law is Law.POLICY:
                traded.addcmul_(gap_share, held.exposure - companion.exposure)
            portfolio = portfolio.after(state, held, traded)
        yield Step(
            state, law, dual_step, prices, theta, companion, held, portfolio, traded, orthogonal,
            shift,
        )  # fmt: skip
        state = state.after(traded, orthogonal)
