"""What ``Trainer.predict`` returns."""

import torch
from torch import Tensor

from samegrid.model.problem import Problem
from samegrid.networks.base import Policy
from samegrid.simulation.banks import Shocks
from samegrid.simulation.real_world import real_wealth


def predicted_paths(problem: Problem, policy: Policy, shocks: Shocks) -> dict[str, Tensor]:
    """A policy along real-world paths.

    ``time`` is (dates,), ``predictors`` (paths, dates, d) and ``weights`` (paths, dates, assets).
    ``wealth`` is (paths, dates + 1): at each date, and at the horizon.
    """
    seen: list[tuple[Tensor, ...]] = []

    def watched(*state: Tensor) -> Tensor:
        seen.append((*state[:3], policy(*state)))
        return seen[-1][-1]

    *_, (_, log_wealth) = real_wealth(problem, watched, shocks)
    time, wealth, predictors, weights = (torch.stack(part, 1) for part in zip(*seen, strict=True))
    wealth = torch.cat([wealth, problem.initial_wealth * log_wealth.exp()[:, None]], dim=1)
    return {"time": time[0], "predictors": predictors, "weights": weights, "wealth": wealth}
