"""Asking a policy at every date, far beyond its paths. A fault there raises ``PolicyFault``.

Proof: docs/user-policies.md, "The scan".
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.model.holdings import cost_rates
from samegrid.model.problem import Problem
from samegrid.model.state import Position, State
from samegrid.networks.hedge_program import HedgeProgram
from samegrid.qp.projection import nearest
from verify.policies.arguments import Answer, Arguments, spends, wealth_scale
from verify.policies.guard import GuardedPolicy
from verify.policies.lines import along_lines
from verify.policies.spending_harm import (
    ReachableStates,
    halved_spending_mistake,
    spending_mistakes,
)
from verify.policies.trials import PathStatistics, follow, normals, uniforms
from verify.policies.watching import watch

_STATES, _STATES_A_DATE = 2**17, (256, 4096)
_WEALTH = 1e-6, 1e3  # times the initial wealth
_FINE_WEALTH = 0.05  # log wealth is spaced evenly within this of the start, and then geometrically
_LARGEST_SCALE = 4.0  # times the usual shocks
_NEAR, _UNSEEN_DISTANCE = 5.0, 4.0  # standard deviations; the second is as rare as an unseen event
_BEYOND_SCATTER = 12.0  # standard deviations
_POLE = 1e6  # a weight
_UNSEEN_MOVE = 1.0  # in one weight


@dataclass(frozen=True)
class Scan:
    reads_state: bool
    harm: float  # the most that the log of the certainty equivalent can fall, over all dates
    mistake: float  # the same for one date in a region that paths could have reached by chance
    place: str | None  # where the scan saw that mistake, if it did
    far_harm: float = 0.0  # the harm along single coordinates, where it outweighs their distance
    far_place: str | None = None  # far predictors where a path that stayed would carry the loss


def scan(guard: GuardedPolicy, statistics: PathStatistics, generator: torch.Generator) -> Scan:
    problem = guard.problem
    count = min(max(_STATES // problem.steps, _STATES_A_DATE[0]), _STATES_A_DATE[1])
    shock_scales = 0.5 + (_LARGEST_SCALE - 0.5) * uniforms(generator, count, 1)
    low, high = (math.asinh(math.log(end) / _FINE_WEALTH) for end in _WEALTH)

    reachable: list[ReachableStates] = []  # of a life, from its second date on

    def scattered(state: Arguments) -> Arguments:
        levels = (torch.randperm(count, generator=generator) + uniforms(generator, count)) / count
        log_wealth = _FINE_WEALTH * (low + (high - low) * levels).sinh()
        state = state._replace(wealth=wealth_scale(problem) * log_wealth.exp())
        return reachable[-1].scattered(problem, state) if reachable else state

    best, gamma, h = _myopic_today(problem), problem.risk_aversion, problem.step_length
    harm, varies, samples = 0.0, False, []
    far_place: str | None = None
    worst: tuple[float, str | None] = _largest_mistake(problem, best), None

    def note(market: State, state: Arguments, answer: Answer) -> float:
        """Keep the worst mistake; return the worst shortfall that could outweigh its distance."""
        nonlocal worst, far_place
        weights = answer.weights
        now, distance = market.coefficients, statistics.distances(market.step, state)
        usual, held = Position.of(best.expand_as(weights), now), Position.of(weights, now)
        shortfall = (usual.static_growth(now, gamma) - held.static_growth(now, gamma)).nan_to_num(0)
        # Beyond the paths, a mistake counts for less by the log of its chance.
        discount = (distance.square() - _UNSEEN_DISTANCE**2) / max(2 * (gamma - 1), 1e-300)
        spent = (
            spending_mistakes(problem, market.step, state, answer, guard.trained_spending(state))
            if "spending" in guard.own_parts
            else 0
        )
        mistakes = (h * shortfall + spent - discount.where(distance > _NEAR, 0.0)).nan_to_num(0.0)
        mistakes[(weights.abs().amax(1) > _POLE) & (shortfall > 0)] = torch.inf
        mistakes[(shortfall + spent).isposinf()] = torch.inf
        path = int(mistakes.argmax())
        if mistakes[path] > worst[0]:
            worst = float(mistakes[path]), _place(problem, state, answer, path)
        lasting = (gamma - 1) * (problem.horizon - market.time) * shortfall - distance.square() / 2
        far = statistics.distances(market.step, state, only_predictors=True) > _BEYOND_SCATTER
        if (far & (lasting > 0)).any():
            far_place = _place(problem, state, answer, int(lasting.where(far, -torch.inf).argmax()))
        matters = (gamma - 1) * problem.horizon * shortfall > distance.square() / 4
        return h * float(shortfall.where(matters, 0.0).max())

    with guard.in_remote_states():
        wild = follow(
            guard, count, lambda _: shock_scales * normals(problem, count, generator), scattered
        )
        for date in wild:
            market, state, answer, held = date
            growth = held.static_growth(market.coefficients, gamma)
            harm += h * float(growth.max() - growth.min())
            note(market, state, answer)
            reachable += [ReachableStates.after(problem, date)] if problem.life else []
            varies = varies or bool((held.weights != held.weights[0]).any())
            samples.append(state.at(shock_scales[:, 0].argsort()[:2]))
        reading, far_harm = watch(guard, samples), 0.0
        if not (varies or reading.reads_state or "spending" in guard.own_parts):
            return Scan(False, harm, *worst)
        for step, sample in enumerate(samples[1:], 1):
            state = along_lines(problem, statistics, step, sample, reading.numbers)
            state = reachable[step - 1].nearest(problem, state) if reachable else state
            if len(state.time):
                market = State(problem, step, state.predictors)
                far_harm += note(market, state, guard.answer(state))
    return Scan(True, max(harm, far_harm), *worst, far_harm, far_place)


def _place(problem: Problem, state: Arguments, answer: Answer, path: int) -> str:
    return f"at {state.describe(problem, path)} it holds {answer.describe(problem, path)}"


def _myopic_today(problem: Problem) -> Tensor:
    today = State.today(problem, 1)
    hedge = torch.zeros_like(today.predictors)
    return HedgeProgram(problem).solve(today.predictors, today.coefficients, hedge).weights


def _largest_mistake(problem: Problem, best: Tensor) -> float:
    """One date with any one weight, or all of them, moved by up to 100 points within the limits,
    and with any spending halved."""
    assets = best.shape[1]
    moves = torch.cat([torch.eye(assets), torch.full((1, assets), 1 / assets)]).double()
    today = State.today(problem, 2 * len(moves) + 1)
    tried = best + _UNSEEN_MOVE * torch.cat([0 * moves[:1], moves, -moves])
    weights = nearest(problem, today.time, today.predictors, tried)
    now = today.coefficients
    growth = Position.of(weights, now).static_growth(now, problem.risk_aversion)
    loss = problem.step_length * (growth[0] - growth)
    if problem.costs is not None:  # there and back
        loss += 2 * (weights - best).abs() @ cost_rates(problem).half
    return float(loss.max()) + (halved_spending_mistake(problem) if spends(problem) else 0.0)
