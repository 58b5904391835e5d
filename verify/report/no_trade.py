"""The no-trade region of any policy of the holdings, found by probing it.

An asset's *band* is the range that its weight can drift over, from a portfolio just traded to,
before the policy trades that asset. The other holdings and the cash keep their proportions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.model.holdings import cost_rates, todays_holdings, trade
from samegrid.model.problem import Problem
from verify.report.axes import ChartAxis
from verify.report.charts import VISIBLE_WEIGHT, Chart, ChartSeries, chart, in_percent
from verify.report.paths import predictor_range

HoldingsPolicy = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]

# Keeping one weight while another asset trades moves this one too, by about the other's cost.
_SMALLEST_TRADE = 1e-4
_VISIBLE_BAND = 5e-4
_HALVINGS, _POINTS = 14, 41
_MOST_BARS, _MOST_CHARTS = 30, 4


@dataclass(frozen=True)
class BandBar:
    asset: str
    held: float
    weight: float
    trade: float
    low: float
    high: float


@dataclass(frozen=True)
class NoTrade:
    bars: list[BandBar]
    axis: ChartAxis  # in percent of a bar's width
    charts: list[Chart]


@torch.no_grad()
def no_trade(problem: Problem, policy: HoldingsPolicy) -> NoTrade | str:
    """The drawing, or why the policy cannot be drawn."""
    try:
        return _drawing(problem, policy)
    except InputError as error:
        return str(error)


def bands(
    problem: Problem,
    policy: HoldingsPolicy,
    time: Tensor,
    predictors: Tensor,
    holdings: Tensor,
    assets: Tensor,
) -> tuple[Tensor, Tensor]:
    """The ends of the band of ``assets[i]`` at the state ``i``, each (N,), by bisection."""
    centre = _traded(problem, policy, time, predictors, holdings)[0].repeat(2, 1)
    time, predictors, assets = time.repeat(2), predictors.repeat(2, 1), assets.repeat(2)[:, None]
    own = centre.gather(1, assets)
    others = (centre / (1 - own).clamp(min=1e-9)).clamp(0, 1).scatter(1, assets, 0.0)
    others /= others.sum(1, keepdim=True).clamp(min=1)
    inside, outside = own, torch.arange(2.0).to(own).repeat_interleave(len(own) // 2)[:, None]
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        drifted = ((1 - middle) * others).scatter(1, assets, middle)
        amounts = _traded(problem, policy, time, predictors, drifted)[1].gather(1, assets)
        left_alone = amounts.abs() < _SMALLEST_TRADE
        inside, outside = middle.where(left_alone, inside), outside.where(left_alone, middle)
    low, high = inside[:, 0].chunk(2)
    return low, high


def _traded(
    problem: Problem, policy: HoldingsPolicy, time: Tensor, predictors: Tensor, holdings: Tensor
) -> tuple[Tensor, Tensor]:
    weights = policy(time, torch.full_like(time, problem.initial_wealth), predictors, holdings)
    if not weights.isfinite().all():
        raise InputError("its weights are not finite.")
    return weights, trade(weights, holdings, cost_rates(problem)).amounts


def _drawing(problem: Problem, policy: HoldingsPolicy) -> NoTrade:
    names, held = problem.market.assets, todays_holdings(problem)[None]
    weights, amounts = _traded(problem, policy, held.new_zeros(1), problem.start(1), held)
    largest = torch.maximum(weights, held.abs())[0].argsort(descending=True, stable=True)
    shown = largest[:_MOST_BARS].sort().values
    # A calendar rule always trades today; its next date shows how it treats drift.
    time = held.new_full((len(shown),), problem.time(min(1, problem.steps - 1)))
    ends = bands(
        problem, policy, time, problem.start(len(shown)), weights.repeat(len(shown), 1), shown
    )
    figures = torch.stack([held[0, shown], weights[0, shown], amounts[0, shown], *ends], 1).tolist()
    bars = [BandBar(names[asset], *row) for asset, row in zip(shown.tolist(), figures, strict=True)]
    axis = ChartAxis.covering(
        [0.0, *(v for bar in bars for v in (bar.held, bar.high))], 0, 100, 0.02
    )

    values, times, predictors = _sweep(problem, float(time[0]))
    against, today = "years from today", None
    if problem.market.predictors:
        against = f"{problem.market.predictors[0]} (dashed: today)"
        today = problem.market.start[0]
    charts, across = [], values.numpy()
    for asset in largest[:_MOST_CHARTS].tolist() if len(values) > 1 else ():
        chosen, start = torch.full((len(values),), asset), weights.repeat(len(values), 1)
        low, high = (
            end.numpy() for end in bands(problem, policy, times, predictors, start, chosen)
        )
        series = [
            ChartSeries("no trade; it buys below and sells above", "outer", across, low, high),
            *(ChartSeries("", "own", across, end) for end in (low, high)),
        ]
        if high.max() >= VISIBLE_WEIGHT and (high - low).max() >= _VISIBLE_BAND:
            charts.append(chart(names[asset], against, series, in_percent, marker=today))
    return NoTrade(bars, axis, charts)


def _sweep(problem: Problem, time: float) -> tuple[Tensor, Tensor, Tensor]:
    """The first predictor over its usual range; or, without one, the dates."""
    if not problem.market.predictors:
        steps = torch.linspace(0, problem.steps - 1, min(problem.steps, _POINTS)).round()
        times = problem.step_length * steps.double()
        return times, times, problem.start(len(times))
    predictors = problem.start(_POINTS)
    predictors[:, 0] = torch.linspace(*predictor_range(problem, 0), _POINTS, dtype=torch.float64)
    return predictors[:, 0], predictors.new_full((_POINTS,), time), predictors
