"""A policy whose answers depend on earlier calls is another policy under every order of calls.

Proof: docs/user-policies.md, "It must be a function of its arguments".
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.kinds.registry import kind_of
from verify.policies.arguments import Answer, Arguments, wealth_scale
from verify.policies.checked_code import MEMORY_RULE
from verify.policies.guard import GuardedPolicy
from verify.policies.trials import follow, normals

_PATHS, _MOST_VALUES = 256, 2**22
_TOLERANCE = 1e-4  # float32 rounds differently in another row of a batch


def check_forgets(guard: GuardedPolicy, generator: torch.Generator) -> None:
    """Go through the dates in order with no other call between, as a backtest would, on calm
    paths and wild ones. Then ask at the same states again, last date first,
    with the paths in another order."""
    problem = guard.problem
    width = len(problem.market.assets) + len(problem.market.predictors)
    paths = max(16, min(_PATHS, _MOST_VALUES // (width * problem.steps)))
    shock_scales = torch.linspace(0.5, 4, paths, dtype=torch.float64)[:, None]
    # Wealth wanders even if the policy holds cash.
    volatilities = torch.logspace(-2, 0.3, paths, dtype=torch.float64) / problem.steps**0.5
    drift, shocks = torch.zeros_like(volatilities), kind_of(problem).shock_count(problem)

    def with_random_wealth(state: Arguments) -> Arguments:
        drift.add_(volatilities * normals(problem, paths, generator)[:, 0])
        return state._replace(wealth=wealth_scale(problem) * drift.exp())

    with guard.in_remote_states():
        forward = follow(
            guard,
            paths,
            lambda _: shock_scales * normals(problem, paths, generator),
            with_random_wealth,
        )
        history = [(decision.state, decision.answer) for decision in forward]
        # A calm history comes between, and overwrites whatever was kept of each date's batch.
        for _ in follow(guard, paths, lambda _: drift.new_zeros(paths, shocks)):
            pass
        # Other neighbours for each path expose a history that is kept by date.
        order = torch.arange(paths).roll(paths // 2)
        check_repeats(guard, [(asked.at(order), given.at(order)) for asked, given in history])


def check_repeats(
    guard: GuardedPolicy, history: Sequence[tuple[Arguments, Answer | Tensor]]
) -> None:
    """Ask at these states again, last first, and refuse a policy whose answers have changed."""
    problem = guard.problem
    for state, given in reversed(history):
        first = Answer.holding(given) if isinstance(given, Tensor) else Answer(*given)
        second = guard.answer(state)
        before, now = first.columns(problem), second.columns(problem)
        change = ((now - before).abs() / before.abs().clamp(min=1)).amax(1)
        if not (change > _TOLERANCE).any():
            continue
        path = int((change > _TOLERANCE).nonzero()[0])
        raise InputError(
            f"the policy {guard.name} has a memory, or is random: its answers depend on "
            f"earlier calls, or on its place in the batch. At "
            f"{state.describe(problem, path)} it held {first.describe(problem, path)} "
            f"once, and {second.describe(problem, path)} when asked again. "
            f"{MEMORY_RULE} Remove any noise or dropout too (call .eval())."
        )
