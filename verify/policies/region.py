"""Saying where a policy's loss arises, and what the policy does there."""

from collections.abc import Callable

import torch

from samegrid.model.state import Position
from samegrid.networks.hedge_program import HedgeProgram
from verify.policies.arguments import Answer, Arguments, spends
from verify.policies.guard import GuardedPolicy
from verify.policies.spending_harm import spending_mistakes

_NOTABLE = 0.3  # of the path's worst shortfall


def describe_region(guard: GuardedPolicy, walk_one_path: Callable[[], object]) -> str:
    """From the dates at which one heavy path falls furthest short of the myopic weights,
    and of sensible spending."""
    problem, record = guard.problem, list[tuple[Arguments, Answer]]()
    with guard.in_remote_states(record):
        walk_one_path()
    time, wealth, predictors = (
        torch.cat([state[part] for state, _ in record]).cpu()  # type: ignore[misc]
        for part in range(3)
    )
    weights = torch.cat([answer.weights for _, answer in record]).cpu()
    now = problem.market.coefficients(time, predictors)
    best = HedgeProgram(problem).solve_by_date(time, predictors, now, 0 * predictors).weights
    myopic, own = (
        Position.of(held, now).static_growth(now, problem.risk_aversion) for held in (best, weights)
    )
    shortfall = (myopic - own).nan_to_num(0.0).clamp(min=0)
    if spends(problem):
        mistakes = [spending_mistakes(problem, step, *asked) for step, asked in enumerate(record)]
        shortfall += torch.cat(mistakes).cpu().nan_to_num(0.0) / problem.step_length
    notable = (shortfall >= _NOTABLE * shortfall.max()).nonzero()[:, 0]
    first = int(notable[0])
    text = (
        f"at states such as {record[first][0].describe(problem, 0)}, where it holds "
        f"{record[first][1].describe(problem, 0)}"
    )
    if len(notable) < 2:
        return text
    columns = {"wealth": wealth, **dict(zip(problem.market.predictors, predictors.T, strict=True))}
    spans = (
        f"{name} {v[notable].min():.3g} to {v[notable].max():.3g}" for name, v in columns.items()
    )
    return f"{text}; that path does as badly on {len(notable)} dates, at {', '.join(spans)}"
