"""Random rules of the kinds that validators bring, in wealth or in a predictor."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.real_world import real_steps
from samegrid.model.problem import Problem
from samegrid.model.state import Position, State
from samegrid.networks.base import Policy
from samegrid.networks.hedge_program import HedgeProgram
from samegrid.qp.projection import nearest

KINDS = ("threshold", "stop_loss", "take_profit", "floor", "band", "one_date", "double_up")
_DISTANCES = 0.3, 7.0  # of a rule's level, in standard deviations at the horizon
_REMOTE_DISTANCES = 3.0, 8.0
_PATHS = 8192


@dataclass(frozen=True)
class Rule:
    """The myopic weights, except beyond a level, where other weights take their place."""

    kind: str
    description: str
    policy: Policy
    jumps: tuple[float, ...]
    reached: float  # the share of real-world paths on which it ever acts


def random_rule(problem: Problem, seed: int, index: int) -> Rule:
    random, kind = np.random.default_rng([seed, index]), KINDS[index % len(KINDS)]
    in_wealth, usual = not problem.market.predictors, _myopic(problem)
    paths = _real_paths(problem, usual, seed)
    side = {"stop_loss": -1, "floor": -1, "take_profit": 1}.get(kind, random.choice([-1, -1, 1]))
    distance = random.uniform(*_DISTANCES) * random.choice([0.5, 1.0])
    if kind == "double_up":
        side, distance = -1, random.uniform(*_REMOTE_DISTANCES)
    # A level lies on the far side of both the start and the mean at the horizon.
    spread, origin = float(paths[-1].std()), side * float((side * paths.mean(1)).max())
    edge = origin + side * distance * spread
    inner = edge + side * spread * 10 ** random.uniform(-2.5, -0.3)
    date = int(random.integers(problem.steps // 3, problem.steps))
    cushion = spread * random.uniform(0.3, 1.5)

    other = torch.zeros(1, len(problem.market.assets), dtype=torch.float64)
    if kind in ("threshold", "band", "one_date"):
        other += torch.tensor(random.dirichlet([0.3] * other.shape[1]) * random.uniform(0.8, 2.5))
    elif kind == "double_up":
        other[0, 0] = random.uniform(1, 6)
    elif kind == "take_profit":
        other += random.choice([0.0, 0.5]) * usual(other[:, 0], other[:, 0], problem.start(1))
    other = nearest(problem, other.new_zeros(1), problem.start(1), other)

    def share(time: Tensor, place: Tensor) -> Tensor:
        past = side * (place - edge)
        if kind == "floor":
            return (1 + past / cushion).clamp(0, 1)
        acts = past > 0
        if kind == "band":
            acts &= side * (place - inner) < 0
        if kind == "one_date":
            acts &= (time - problem.time(date)).abs() < problem.step_length / 2
        return acts.double()

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        place = (wealth / problem.initial_wealth).log() if in_wealth else predictors[:, 0]
        return usual(time, wealth, predictors).lerp(other, share(time, place)[:, None])

    times = torch.tensor([problem.time(step) for step in range(problem.steps)])[:, None]
    reached = float((share(times, paths) > 0).any(0).double().mean())
    level: Callable[[float], float] = (
        (lambda place: problem.initial_wealth * math.exp(place)) if in_wealth else float
    )
    held = ", ".join(f"{weight:z.2f}" for weight in other[0].tolist())
    description = f"{held} {'above' if side > 0 else 'below'} {level(edge):.4g}"
    description += {
        "band": f" as far as {level(inner):.4g}",
        "one_date": f" at step {date}",
        "floor": f", from {level(edge + cushion):.4g} on",
    }.get(kind, "")
    jumps = (level(edge), level(inner)) if kind == "band" else (level(edge),)
    return Rule(kind, description, policy, jumps, reached)


def _myopic(problem: Problem) -> Policy:
    program = HedgeProgram(problem)

    def solved(time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        now = problem.market.coefficients(time, predictors)
        return program.solve(predictors, now, torch.zeros_like(predictors)).weights

    if problem.market.predictors:
        return solved
    today = State.today(problem, 1)
    weights = solved(today.time, today.time, today.predictors)
    return lambda time, wealth, predictors: weights.expand(len(time), -1)


def _real_paths(problem: Problem, policy: Policy, seed: int) -> Tensor:
    """The predictor, or else log wealth under ``policy``, at each date, (dates, paths)."""
    places, log_wealth = [], torch.zeros(_PATHS, dtype=torch.float64)
    for state, (traded, _) in real_steps(problem, Shocks(seed, Bank.SELECTION, 0, 0, _PATHS)):
        places.append(state.predictors[:, 0] if problem.market.predictors else log_wealth)
        now = state.coefficients
        held = Position.of(policy(state.time, log_wealth.exp(), state.predictors), now)
        log_wealth = log_wealth + held.log_growth(now, traded, problem.step_length)
    return torch.stack(places)
