"""Weights that never stop growing, which make the loss infinite however remote they start.

One step's ``E (X'/X)^(1-γ)`` is about ``exp(c|π|²)``. No Gaussian tail offsets that if π grows with
wealth or its inverse, or faster than linearly in a predictor.

Proof: docs/user-policies.md, "The scan".
"""

import torch
from torch import Tensor

from verify.policies.arguments import Arguments, describe_weights
from verify.policies.guard import GuardedPolicy
from verify.policies.trials import PathStatistics

_DATES = 256
# Two places along each line, and the most that the largest weight may grow between them.
_FALLING, _RISING, _WEALTH_GROWTH = (1e-9, 1e-15), (1e6, 1e9), 1.02
_DEVIATIONS, _PREDICTOR_GROWTH = (1e2, 1e4), 200.0


def reason_weights_run_away(guard: GuardedPolicy, statistics: PathStatistics) -> str | None:
    """For limits that leave some weight unbounded."""
    problem = guard.problem
    dates = torch.linspace(1, problem.steps - 1, min(_DATES, problem.steps - 1)).round().long()
    for step in dates.tolist():
        state, most = _lines(guard, statistics, step)
        weights = guard.unprojected(state).weights
        nearer, further = weights.abs().amax(1).view(-1, 2).T
        growing = further > most * nearer + 1e-3
        if growing.any():
            path = 2 * int(growing.nonzero()[0]) + 1
            return (
                "its weights grow without bound in extreme states, so its true loss may be "
                f"infinite. At {state.describe(problem, path)} it holds "
                f"{describe_weights(problem, weights[path])}. Clip the weights, or add limits to "
                "the problem"
            )
    return None


def _lines(guard: GuardedPolicy, statistics: PathStatistics, step: int) -> tuple[Arguments, Tensor]:
    """Pairs of states, the nearer first, and the growth allowed within each pair."""
    problem, (centre, spread) = guard.problem, statistics.usual(step)
    axes = torch.cat([spread[1:].diag(), -spread[1:].diag()])
    # Wealth may matter only where a predictor is high or low.
    around = centre[1:] + torch.cat([0 * spread[None, 1:], 3 * axes])
    extremes = problem.initial_wealth * centre.new_tensor([*_FALLING, *_RISING])
    far = centre[1:] + axes[:, None] * centre.new_tensor(_DEVIATIONS)[:, None]
    wealth = torch.cat([extremes.repeat(len(around)), centre[:1].exp().expand(2 * len(axes))])
    predictors = torch.cat([around.repeat_interleave(len(extremes), dim=0), far.flatten(0, 1)])
    most = centre.new_tensor([_WEALTH_GROWTH] * 2 * len(around) + [_PREDICTOR_GROWTH] * len(axes))
    return Arguments(torch.full_like(wealth, problem.time(step)), wealth, predictors), most
