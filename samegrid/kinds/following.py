"""A policy alone, on any kind of problem: what it does today, and along real-world paths.

Proof: docs/method.md, "The problem".
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks
from samegrid.engine.protocols import Action, AnyPolicy, Portfolio
from samegrid.engine.real_world import real_steps
from samegrid.kinds.registry import kind_of
from samegrid.model.problem import Problem
from samegrid.model.state import FINAL_WEALTH, Payout, State


class FollowedStep(NamedTuple):
    state: State
    arguments: tuple[Tensor, ...]  # what the policy was shown
    action: Action
    after: Portfolio  # at the next date
    payouts: Sequence[Payout]

    @property
    def log_wealth(self) -> Tensor:
        """After the step; after the last one, also after any liquidation."""
        final = (payout.log_amount for payout in self.payouts if payout.name == FINAL_WEALTH)
        return next(final, self.after.log_wealth)


def follow(problem: Problem, policy: AnyPolicy, shocks: Shocks) -> Iterator[FollowedStep]:
    """Differentiable in the policy's answers."""
    kind, portfolio = kind_of(problem), None
    for state, drawn in real_steps(problem, shocks, kind.shock_count(problem)):
        portfolio = portfolio or kind.portfolio.starting_at(state)
        arguments = portfolio.policy_arguments(state)
        action = portfolio.act(state, policy(*arguments))
        after = portfolio.after(state, action, drawn)
        yield FollowedStep(state, arguments, action, after, portfolio.payouts(state, action, after))
        portfolio = after


@torch.no_grad()
def start_weights(problem: Problem, policy: AnyPolicy, device: torch.device) -> dict[str, float]:
    """What the policy holds today, by asset."""
    state = State.today(problem, 1, device)
    portfolio = kind_of(problem).portfolio.starting_at(state)
    action = portfolio.act(state, policy(*portfolio.policy_arguments(state)))
    return dict(zip(problem.market.assets, action.weights[0].tolist(), strict=True))


def trained_start_weights(problem: Problem, network: torch.nn.Module) -> dict[str, float]:
    return start_weights(problem, network, next(network.buffers()).device)
