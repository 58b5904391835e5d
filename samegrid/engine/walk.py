"""The simulator: a dual, its companion and any policies on common paths, under a sampling law.

Proof: docs/method.md, "The problem" and "Sampling".
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks, joined_stream
from samegrid.engine.protocols import ActionT, AnyPolicy, DualStepT, Kind, Portfolio
from samegrid.engine.sampling import Law, SamplingMixture
from samegrid.jobs import progress
from samegrid.model.market import apply
from samegrid.model.state import State, StepShocks
from samegrid.networks.base import StateNetwork

_EXPLORING_SHARE = 0.75


@dataclass(frozen=True)
class Step(Generic[DualStepT, ActionT]):
    """One step on N paths. Each list has the companion first, and then the policies."""

    kind: Kind[DualStepT, ActionT]
    state: State
    dual: DualStepT
    portfolios: list[Portfolio[ActionT]]
    actions: list[ActionT]
    after: list[Portfolio[ActionT]]  # at the next date
    log_weight: Tensor  # the real law's density over the sampling law's, up to the next date


def walk(
    kind: Kind[DualStepT, ActionT],
    network: StateNetwork,
    runs: Sequence[Shocks],
    law: Law,
    policies: Sequence[AnyPolicy] = (),
    *,
    narrow: bool = True,
    start: State | None = None,
    exploration: float = 0.0,
) -> Iterator[Step[DualStepT, ActionT]]:
    """Simulate the ``runs`` of paths side by side, from today or from ``start``.

    ``exploration`` gives most paths a random drift of their predictors, to show the dual's
    ``network`` the tails. Such paths get no weights, so they serve only training.
    """
    problem = network.problem
    assets, width = len(problem.market.assets), kind.shock_count(problem)
    dates = problem.steps - (start.step if start else 0)
    uniforms, noises = joined_stream(runs, dates + (exploration > 0), width)
    state = start or State.today(problem, len(uniforms), uniforms.device)
    followed = len(policies) if law is Law.POLICY else 0
    mixture = SamplingMixture(problem.utility, uniforms, followed)
    portfolios = [kind.portfolio.starting_at(state)] * (1 + len(policies))
    log_weight, dual = torch.zeros_like(uniforms), None
    if exploration:
        size = exploration * math.sqrt(problem.step_length) / network.spread
        drift = next(noises)[:, assets:][:, : len(size)] * size
        drift *= uniforms[:, None] < _EXPLORING_SHARE

    for noise in noises:
        dual = kind.dual_step(network, state, portfolios[0], dual, narrow)
        actions = [dual.companion]
        for policy, portfolio in zip(policies, portfolios[1:], strict=True):
            actions.append(
                portfolio.act(state, dual.ask(policy, portfolio.policy_arguments(state)))
            )

        shocks = StepShocks.of(noise, assets)
        gaps = [dual.exposure_gap(action) for action in actions[1 : 1 + followed]]
        if law is not Law.REAL:
            shocks = mixture.draw(shocks, dual.shift, gaps)
        if exploration:
            shocks.traded.add_(apply(state.coefficients.traded.mT, drift))
            shocks.untraded[:, : len(size)] += apply(state.coefficients.orthogonal.mT, drift)
        elif law is not Law.REAL:
            log_weight = mixture.reweigh(shocks, dual.shift, gaps)
        dual.shocks = shocks

        after = [
            portfolio.after(state, action, shocks)
            for portfolio, action in zip(portfolios, actions, strict=True)
        ]
        progress.simulated(len(noise), width)
        yield Step(kind, state, dual, portfolios, actions, after, log_weight)
        state, portfolios = state.after(*shocks), after
