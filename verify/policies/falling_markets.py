"""Drifts under which all the assets fall together, and the wage with them.

Proof: docs/user-policies.md, "Ruin".
"""

from dataclasses import replace

import torch
from torch import Tensor

from samegrid.kinds.cash_flows.transition import life_of
from samegrid.kinds.registry import kind_of
from samegrid.model.problem import Problem
from samegrid.model.regime_market import RegimeMarket
from samegrid.model.scenario_market import ScenarioMarket
from samegrid.model.state import State
from verify.bounds.pushes import ShockDirections
from verify.policies.importance import ImportanceMixture
from verify.policies.row_orders import row_order
from verify.policies.trials import uniforms

_CRASHES, _CRASH_SIZES = 512, (0.02, 12.0)  # each asset's fall in a step, in logs
_DISTANCES = (2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.5, 10.0, 12.0)  # in standard deviations
_UNSHIFTED = 0.8
_MOSTLY_REAL = 0.85, 0.05, 0.05, 0.05
_NUDGE, _PROJECTIONS = 1e-3, 200


def wage_directions(problem: Problem) -> ShockDirections:
    """The shocks that raise the lasting wage, and one date's pay."""
    life = life_of(problem)
    directions = torch.zeros(2, kind_of(problem).shock_count(problem), dtype=torch.float64)
    directions[0, : len(life.wage_loadings)] = torch.tensor(life.wage_loadings)
    directions[0, -2], directions[1, -1] = life.wage_own_loading, 1.0
    moving = torch.tensor([bool(life.wage_volatility.any()), bool(life.wage_noise.any())])
    return ShockDirections(directions[moving], directions.new_tensor([1.0, 0.0])[moving])


def crashes(problem: Problem, generator: torch.Generator) -> ImportanceMixture:
    """Falls of every size up to a total loss, on random spans of dates. Some follow a boom, and in
    some the wage or a moving rate of interest falls too."""
    dates = problem.steps
    size, length, start, boom, wage, rate = uniforms(generator, 6, _CRASHES, 1)
    size = _CRASH_SIZES[0] * (_CRASH_SIZES[1] / _CRASH_SIZES[0]) ** size
    length = (dates ** (1.25 * length)).round()
    start = ((2 * start - 1).clamp(min=0) * dates).floor()
    steps = torch.arange(dates)
    falling = (steps >= start) & (steps < start + length)
    rising = (steps < start) * (2 * boom - 1).clamp(min=0) * min(0.5, 10 / dates)
    drifts = (rising - size * falling)[..., None] * _padded(problem, _all_assets_rise(problem))
    poorer = (2 * wage - 1).clamp(min=0) * falling * 20 / length.clamp(max=dates).sqrt()
    drifts -= poorer[..., None] * wage_directions(problem).directions.sum(0)
    drifts -= ((rate > 0.5) * size * (steps == start))[..., None] * cash_direction(problem)
    return ImportanceMixture.of(drifts, unshifted=0.25)


def cash_direction(problem: Problem) -> Tensor:
    """The shocks that add 1 to the log of the next step's return on cash; 0 if the rate is set."""
    today, h = State.today(problem, 1), problem.step_length
    now, count = today.coefficients, len(problem.market.predictors)
    direction = now.rate.new_zeros(kind_of(problem).shock_count(problem))
    if count:
        nudged = State(problem, 0, today.predictors + _NUDGE * torch.eye(count)).coefficients
        slopes, assets = (nudged.rate - now.rate) / _NUDGE, len(problem.market.assets)
        traded, own = ((slopes @ part).flatten() for part in (now.traded, now.orthogonal))
        # Its own shocks leave the assets alone.
        direction[: assets + count] = torch.cat([traded * (not own.any()), own])
    return (direction / direction.square().sum() / h**1.5).nan_to_num(0.0)


def worst_growth(problem: Problem, market: State, weights: Tensor) -> Tensor:
    """The least that a unit saved can grow to in one step."""
    cash = (problem.step_length * market.coefficients.rate).exp()
    if isinstance(problem.market, ScenarioMarket):
        excess = problem.market.table(weights.device).payoffs[:, 1:]
        return cash * (1 + (weights @ excess.T).amin(1))
    safe = market.step == 0 or not cash_direction(problem).any()
    return safe * cash * (1 - weights.sum(1)).clamp(min=0)


def _all_assets_rise(problem: Problem) -> Tensor:
    """Return shocks that add about 1 to each asset's log return, in every regime."""
    rows, assets = _loadings(problem) * problem.step_length**0.5, len(problem.market.assets)
    shocks: Tensor = torch.linalg.solve(rows, torch.ones_like(rows[0]))
    if isinstance(problem.market, RegimeMarket):
        rows = problem.market.loadings(rows.device)[:, :assets, :assets].flatten(0, 1)
        for _ in range(_PROJECTIONS):
            row = rows[(rows @ shocks).argmin()]
            shocks = shocks + (1 - row @ shocks).clamp(min=0) * row / (row @ row)
    return shocks


def bear_markets(problem: Problem, weights: Tensor) -> ImportanceMixture:
    """Falls in a mix of these ``weights``, by set distances over spans that start today. A rule
    that draws a set sum runs out soonest on such paths."""
    dates = problem.steps
    exposure = torch.nn.functional.normalize(weights @ _loadings(problem), dim=0)
    spans = torch.tensor(sorted({max(1, round(dates / 2**halvings)) for halvings in range(5)}))
    # An early fall does most harm.
    shapes = (1 - torch.arange(dates) / spans[:, None]).clamp(min=0).double()
    shapes = torch.nn.functional.normalize(shapes, dim=1)
    falls = (shapes.new_tensor(_DISTANCES)[:, None, None] * shapes).flatten(0, 1)
    if (order := row_order(problem, exposure)) is None:
        return ImportanceMixture.of(-falls[..., None] * _padded(problem, exposure), _UNSHIFTED)
    first = _padded(problem, exposure.new_ones(1))
    mixture = ImportanceMixture.of(-falls[..., None] * first, _UNSHIFTED)
    # The walk's own shifts would move these paths off their rows, so they take its real law.
    mixture.quarters[1:] = torch.tensor(_MOSTLY_REAL, dtype=torch.float64)
    return replace(mixture, row_orders=order.expand(dates, -1))


def _loadings(problem: Problem) -> Tensor:
    loadings = State.today(problem, 1).coefficients.loadings
    return loadings.reshape(loadings.shape[-2:])


def _padded(problem: Problem, traded: Tensor) -> Tensor:
    others = kind_of(problem).shock_count(problem) - len(traded)
    return torch.nn.functional.pad(traded, (0, others))
