"""States on lines: far out along one coordinate or two, and at the numbers that a policy uses.

Proof: docs/user-policies.md, "The scan".
"""

import torch
from torch import Tensor

from samegrid.kinds.cash_flows.transition import life_of
from samegrid.model.problem import Problem
from verify.policies.arguments import Arguments, market_is_defined, wealth_scale
from verify.policies.trials import PathStatistics

_DEVIATIONS, _POINTS = (6.0, 100.0), 24  # of a predictor, on each side
_WEALTH = 1e-6, 1e6  # times the initial wealth
_DECADES = 2  # of the wage and of last spending, on each side
_BESIDE = 1e-9  # of a standard deviation


def along_lines(
    problem: Problem, statistics: PathStatistics, step: int, sample: Arguments, numbers: set[float]
) -> Arguments:
    """A narrow band lies between two of the policy's numbers, and a pole beside one or beside 0."""
    edges = torch.tensor(sorted(numbers | {0.0}), dtype=torch.float64)
    between = (edges[1:] + edges[:-1]) / 2
    centre, spread = statistics.usual(step)
    usual = torch.cat([centre[:1].exp(), centre[1:]])
    low, high = (end * wealth_scale(problem) for end in _WEALTH)
    wealth = torch.cat([edges, between, edges.exp(), between.exp()])
    wealth = torch.cat([wealth, wealth_scale(problem) * wealth]).unique()
    lines = [torch.cat([wealth[(wealth > low) & (wealth < high)], usual.new_tensor([high])])]
    # The grid slides from date to date.
    shares = (torch.arange(_POINTS) + step * 0.618 % 1).double() / _POINTS
    far = _DEVIATIONS[0] * (_DEVIATIONS[1] / _DEVIATIONS[0]) ** shares
    for middle, deviation in zip(centre[1:], spread[1:], strict=True):
        beside = _BESIDE * deviation
        own = torch.cat([between, edges - beside, edges + beside])
        wanted = ((own - middle).abs() < _DEVIATIONS[1] * deviation) | (own.abs() <= beside)
        line = torch.cat([own[wanted], middle - far * deviation, middle + far * deviation])
        lines.append(line if deviation > _BESIDE else line[:0])
    places = [usual.repeat(len(line), 1) for line in lines]
    for axis, line in enumerate(lines):
        places[axis][:, axis] = line
    corners = centre + (far[:, None, None] * _diagonals(len(usual)) * spread).flatten(0, 1)
    corners[:, 0] = corners[:, 0].exp().clamp(low, high)
    place = torch.cat([usual[None], *places, corners])
    state = sample.at(torch.zeros(len(place), dtype=torch.long))
    state = state._replace(
        wealth=place[:, 0], predictors=problem.market.nearest_possible(place[:, 1:])
    )
    if problem.life is not None:
        state = _with_household_lines(problem, step, state, torch.cat([edges, between]))
    return state.at(market_is_defined(problem, state.time, state.predictors))


def _with_household_lines(
    problem: Problem, step: int, state: Arguments, numbers: Tensor
) -> Arguments:
    """Add lines along the wage, with the income that goes with it, and along last spending."""
    life, first = life_of(problem), state.at(slice(1))
    usual, ratios = first.household(), torch.logspace(-_DECADES, _DECADES, _POINTS).double()
    fixed, paid = float(life.fixed_income[step]), float(life.wage_income[step])

    def line(values: Tensor, middle: Tensor) -> tuple[Tensor, Arguments]:
        near = (values / middle).log10().abs() < _DECADES
        values = torch.cat([values[near], middle * ratios])
        return values, first.at(torch.zeros(len(values), dtype=torch.long))

    states = [state]
    if life.has_wage_risk:
        pay, at = line(torch.cat([numbers, (numbers - fixed) / (paid or 1.0)]), usual.wage)
        wage = pay if life.wage_volatility[:step].any() else at.wage
        states.append(at._replace(wage=wage, income=fixed + paid * pay))
    if life.spends:
        spent, at = line(numbers, usual.last_spending)
        draw = usual.last_draw + spent - usual.last_spending
        states.append(at._replace(last_spending=spent, last_draw=draw))
    joined = map(torch.cat, zip(*(part.shown() for part in states), strict=True))
    return Arguments.of(problem, *joined)


def _diagonals(count: int) -> Tensor:
    """Into the four corners of each pair of coordinates, (directions, count)."""
    first, second = torch.eye(count, dtype=torch.float64)[torch.triu_indices(count, count, 1)]
    return torch.cat([first + second, first - second, second - first, -first - second])
