"""First trades that break one limit. If one of them beats the dual's value, that limit binds.

Proof: docs/costs.md, "Limits that bind today".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.engine.walk import Step
from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.kinds.costs.ranges import ranges_without
from samegrid.kinds.costs.risk import solve_within_risk
from samegrid.kinds.costs.step import CostsStep
from samegrid.model.holdings import CostRates, Trade
from samegrid.model.market import apply, dot
from samegrid.model.rows import SLACK_ROUNDING

_MOST_ROWS = 12
_LEAST_GAIN = 2.0  # in residuals, which is what the bound gives away


class RelaxedTrade(NamedTuple):
    row: int
    weights: Tensor  # (1, n)
    excess: float  # over the row's limit, in the row's own units


def choose_relaxations(first: Step[CostsStep, Trade], residual: float) -> list[RelaxedTrade]:
    """For each row with a price, the best move beyond it that is undone a date later.

    ``first`` is today's step on one path. No move may short or borrow, which could end in ruin.
    """
    state, dual = first.state, first.dual
    problem, rows, made = state.problem, dual.prices.rows, dual.companion
    features, h = MarketFeatures.of(problem, state.time, state.predictors), problem.step_length
    up, down = _round_trip_costs(dual, state.is_last)
    slope, penalties = dual.prices.distortion - (up - down) / 2, (up + down) / 2
    linear = apply(features.hessian, made.weights) + slope / h
    free = CostRates(*torch.zeros_like(made.weights).expand(2, -1))
    prices, chosen = (dual.prices.multipliers[0] * rows.scales).cpu(), []
    limits = problem.constraints_at(0)
    floors = (limits.linear <= 0).all(1) & (limits.limits[: len(limits.linear)] >= 0)
    prices[: len(floors)] *= torch.from_numpy(~floors)
    for row in prices.argsort(descending=True)[: min(_MOST_ROWS, int((prices > 0).sum()))].tolist():
        ranges = ranges_without(limits, row, linear.device)
        stops = ranges.lower[None], ranges.upper[None]
        weights = solve_within_risk(
            features, ranges, linear, penalties / h, made.weights, free, stops
        )[0].weights
        move = weights - made.weights
        gain = dot(move, slope - h / 2 * apply(features.hessian, move)) - dot(move.abs(), penalties)
        slack = rows.slack(weights, state.coefficients.loadings)[0]
        excess, slack[row] = -float(slack[row] * rows.scales[row]), 0
        slack = torch.cat([slack, weights[0], 1 - weights.sum(1)])
        if gain > _LEAST_GAIN * residual and excess > 0 and slack.min() >= -SLACK_ROUNDING:
            chosen.append(RelaxedTrade(row, weights, excess))
    return chosen


def _round_trip_costs(dual: CostsStep, is_last: bool) -> tuple[Tensor, Tensor]:
    """What the dual charges for holding a unit more of each asset for one step, and a unit less."""
    costs, amounts = dual.costs, dual.companion.amounts
    spread, later = dual.deflator.spread, dual.deflator.next_spread
    up = (costs.buy - spread) * (amounts >= 0) + (costs.sell + later) * (not is_last)
    down = (costs.sell + spread) * (amounts <= 0) + (costs.buy - later) * (not is_last)
    return up, down


def rejoining(
    weights: Tensor, first: Step[CostsStep, Trade], second: Step[CostsStep, Trade] | None
) -> tuple[Trade, Tensor, Tensor]:
    """An investor who takes ``weights`` today, and the companion's from the next date on.

    Returns today's trade, the log of their final wealth over the companion's, and the dual's
    charges for their second trade over H at that date.
    """
    start, problem = first.dual.portfolio, first.state.problem
    made = start.act(first.state, weights.expand_as(start.holdings))
    held = start.after(first.state, made, first.dual.shocks)
    if second is None:
        usual = start.after(first.state, first.dual.companion, first.dual.shocks)
        log_ratio = held.final_log_wealth(problem) - usual.final_log_wealth(problem)
        return made, log_ratio, torch.zeros_like(log_ratio)
    dual = second.dual
    back = held.act(second.state, dual.companion.weights)
    log_ratio = (
        held.log_wealth - dual.portfolio.log_wealth + (back.kept / dual.companion.kept).log()
    )
    slack = dual.prices.slack(back.weights)
    return made, log_ratio, dual.charges(held, back, slack, torch.zeros_like(log_ratio)).total
