"""Asking a policy at every date, far beyond its paths. A fault there raises ``PolicyFault``."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.model.problem import Problem
from samegrid.model.state import Position, State
from samegrid.networks.hedge_program import HedgeProgram
from samegrid.qp.projection import nearest
from verify.policies.calling import Arguments, market_is_defined
from verify.policies.guard import GuardedPolicy
from verify.policies.trials import Habits, follow, normals, uniforms
from verify.policies.watching import watch

_STATES, _STATES_A_DATE = 2**17, (256, 4096)
_WEALTH = 1e-6, 1e3  # times the initial wealth
_FINE_WEALTH = 0.05  # log wealth is spaced evenly within this of the start, and then geometrically
_WILDEST = 4.0  # times the usual shocks
_NEAR = 5.0  # standard deviations
_UNSEEN_MOVE = 1.0  # in one weight


@dataclass(frozen=True)
class Scan:
    reads_state: bool
    harm: float  # the most that the log of the certainty equivalent can fall, over all dates
    mistake: float  # the same for one date in a region that paths could have reached by chance


def scan(guard: GuardedPolicy, habits: Habits, generator: torch.Generator) -> Scan:
    problem = guard.problem
    count = min(max(_STATES // problem.steps, _STATES_A_DATE[0]), _STATES_A_DATE[1])
    wildness = 0.5 + (_WILDEST - 0.5) * uniforms(generator, count, 1)
    low, high = (math.asinh(math.log(end) / _FINE_WEALTH) for end in _WEALTH)

    def scattered(state: Arguments) -> Arguments:
        levels = (torch.randperm(count, generator=generator) + uniforms(generator, count)) / count
        log_wealth = _FINE_WEALTH * (low + (high - low) * levels).sinh()
        return state._replace(wealth=problem.initial_wealth * log_wealth.exp())

    best, gamma = _myopic_today(problem), problem.risk_aversion
    harm, mistake, varies, samples = 0.0, _largest_mistake(problem, best), False, []

    def note_mistakes(market: State, state: Arguments, weights: Tensor) -> float:
        now, near = market.coefficients, habits.distances(market.step, state) < _NEAR
        usual, held = Position.of(best.expand_as(weights), now), Position.of(weights, now)
        shortfall = usual.static_growth(now, gamma) - held.static_growth(now, gamma)
        return problem.step_length * float(shortfall.where(near, 0.0).max())

    with guard.in_remote_states():
        wild = follow(
            guard, count, lambda _: wildness * normals(problem, count, generator), scattered
        )
        for market, state, held in wild:
            growth = held.static_growth(market.coefficients, gamma)
            harm += problem.step_length * float(growth.max() - growth.min())
            mistake = max(mistake, note_mistakes(market, state, held.weights))
            varies = varies or bool((held.weights != held.weights[0]).any())
            samples.append(state.at(wildness[:, 0].argsort()[:2]))
        reading = watch(guard, samples)
        for step, sample in list(enumerate(samples))[1 : len(samples) * bool(reading.numbers)]:
            state = _at_thresholds(problem, habits, step, sample, reading.numbers)
            market = State(problem, step, state.predictors)
            mistake = max(mistake, note_mistakes(market, state, guard(*state)))
    return Scan(varies or reading.reads_state, harm, mistake)


def _at_thresholds(
    problem: Problem, habits: Habits, step: int, sample: Arguments, numbers: set[float]
) -> Arguments:
    """States between the policy's own numbers, which is where a narrow band would lie."""
    edges = torch.tensor(sorted(numbers), dtype=torch.float64)
    values = torch.cat([edges, (edges[1:] + edges[:-1]) / 2])
    wealth = torch.cat([values, values.exp()])
    low, high = (end * problem.initial_wealth for end in _WEALTH)
    centre, spread = habits.centre[step], habits.spread[step]
    usual = torch.cat([centre[:1].exp(), centre[1:]])
    places = [usual[None]]
    for axis in range(len(usual)):
        inside = (values - centre[axis]).abs() < 3 * _WILDEST * spread[axis]
        along = values[inside] if axis else wealth[(wealth > low) & (wealth < high)]
        places.append(usual.repeat(len(along), 1))
        places[-1][:, axis] = along
    place = torch.cat(places)
    state = sample.at(torch.zeros(len(place), dtype=torch.long))
    state = state._replace(wealth=place[:, 0], predictors=place[:, 1:])
    return state.at(market_is_defined(problem, state.time, state.predictors))


def _myopic_today(problem: Problem) -> Tensor:
    today = State.today(problem, 1)
    hedge = torch.zeros_like(today.predictors)
    return HedgeProgram(problem).solve(today.predictors, today.coefficients, hedge).weights


def _largest_mistake(problem: Problem, best: Tensor) -> float:
    """One date with any one weight, or all of them, moved by up to 100 points within the limits."""
    assets = best.shape[1]
    moves = torch.cat([torch.eye(assets), torch.full((1, assets), 1 / assets)]).double()
    today = State.today(problem, 2 * len(moves) + 1)
    tried = best + _UNSEEN_MOVE * torch.cat([0 * moves[:1], moves, -moves])
    weights = nearest(problem, today.time, today.predictors, tried)
    now = today.coefficients
    growth = Position.of(weights, now).static_growth(now, problem.risk_aversion)
    loss = problem.step_length * (growth[0] - growth)
    if problem.costs is not None:  # there and back
        loss += 2 * (weights - best).abs() @ best.new_tensor(problem.costs.proportional)
    return float(loss.max())
