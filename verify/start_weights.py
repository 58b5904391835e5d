"""What a policy holds today."""

from collections.abc import Callable

import torch
from torch import Tensor

from samegrid.model.holdings import HeldPortfolio
from samegrid.model.problem import Problem
from samegrid.model.state import Portfolio, State


@torch.no_grad()
def start_weights(
    problem: Problem, policy: Callable[..., Tensor], device: torch.device, holdings: bool = True
) -> dict[str, float]:
    """With costs the policy is shown the problem's holdings too, unless ``holdings`` is false."""
    state = State.today(problem, 1, device)
    portfolio = HeldPortfolio if holdings and problem.costs is not None else Portfolio
    weights = policy(*portfolio.starting_at(state).policy_arguments(state))
    return dict(zip(problem.market.assets, weights[0].tolist(), strict=True))
