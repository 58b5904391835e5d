"""What ``Trainer.predict`` returns."""

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks
from samegrid.kinds.cash_flows.household import Choice
from samegrid.kinds.following import follow
from samegrid.model.problem import Problem
from samegrid.networks.base import Policy


def predicted_paths(problem: Problem, policy: Policy, shocks: Shocks) -> dict[str, Tensor]:
    """A policy along real-world paths.

    ``time`` is (dates,), ``predictors`` (paths, dates, d) and ``weights`` (paths, dates, assets).
    ``wealth`` is (paths, dates + 1): at each date, and at the horizon. With costs, ``holdings``
    are the weights before each trade. With cash flows, ``income``, ``wage`` and ``spending`` are
    (paths, dates).
    """
    dates = list(follow(problem, policy, shocks))
    shown = zip(*(date.arguments for date in dates), strict=True)
    time, wealth, predictors, *others = (torch.stack(part, 1) for part in shown)
    final, own = dates[-1].log_wealth.exp(), dict(zip(["holdings"], others, strict=False))
    if problem.life is None:
        final = problem.initial_wealth * final
    else:
        choices = [date.action for date in dates if isinstance(date.action, Choice)]
        spending = torch.stack([choice.spending for choice in choices], 1)
        own = {"income": others[0], "wage": others[1], "spending": spending}
    return {
        "time": time[0],
        "predictors": predictors,
        "weights": torch.stack([date.action.weights for date in dates], 1),
        "wealth": torch.cat([wealth, final[:, None]], dim=1),
    } | own
