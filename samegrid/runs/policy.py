"""A run's trained policy as a plain function."""

from pathlib import Path

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.model.market import Market
from samegrid.networks.base import Policy
from samegrid.runs.frozen import load_run


def load_policy(folder: str | Path, market: Market | None = None) -> Policy:
    """A run's trained policy: ``policy(time, wealth, predictors) -> weights``, in float64."""
    network = load_run(folder, market).policy
    count = len(network.problem.market.predictors)

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        state = [torch.as_tensor(part, dtype=torch.float64) for part in (time, wealth, predictors)]
        shapes, paths = [tuple(part.shape) for part in state], state[0].numel()
        if shapes != [(paths,), (paths,), (paths, count)]:
            raise InputError(
                f"time, wealth, predictors must be shaped (N,), (N,), (N, {count}); got {shapes}."
            )
        if not paths:
            return state[0].new_zeros(0, len(network.problem.market.assets))
        weights: Tensor = network.to(state[0].device)(*state)
        return weights

    return policy
