"""What can happen under a policy, in the declared model: ranges, chances and weights by date.

All are estimates from simulated paths. The trained policy stands beside an audited one.
"""

import math
from dataclasses import dataclass

import numpy as np

from samegrid.engine.protocols import AnyPolicy
from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from verify.report.charts import (
    VISIBLE_WEIGHT,
    Chart,
    ChartSeries,
    chart,
    date_label,
    in_money,
    in_percent,
)
from verify.report.labels import chance, percent, rough_money
from verify.report.paths import SimulatedPaths, simulate
from verify.report.retirement import SpendingOutlook, spending_outlook

DRAWDOWNS = 0.2, 0.4
_MOST_ASSETS = 5


@dataclass(frozen=True)
class Outlook:
    paths: int
    has_trained: bool
    figures: dict[str, list[str]]  # by measure: the audited policy's, then the trained one's
    fans: list[Chart]
    glide_paths: list[Chart]
    assets_left_out: int
    spending: SpendingOutlook | None


def outlook(
    problem: Problem, policy: AnyPolicy, trained: AnyPolicy | None, seed: int
) -> Outlook | str:
    """``trained`` is None if it is the audited policy. Text says why there is no outlook."""
    own = simulate(problem, policy, seed)
    if isinstance(own, str):
        return own
    other = simulate(problem, trained, seed) if trained else None
    runs = [own, other] if isinstance(other, SimulatedPaths) else [own]
    dates, spends = problem.timeline.dates, bool(problem.life and problem.life.spends)
    # With spending, what is left at the horizon is mostly nothing.
    wealth = [run.wealth[: problem.steps + 1 - spends] for run in runs]
    unit = ", from 1 today" * (problem.life is None and problem.initial_wealth == 1)
    fans = [_fan(problem, f"{'Savings' if problem.life else 'Wealth'}{unit}", dates, wealth)]
    spending = spending_outlook(problem, runs) if spends else None
    if spending:
        fans.insert(0, _fan(problem, "Spending a year", dates, [run.spending for run in runs]))
    columns = spending.figures if spending else [wealth_figures(problem, run) for run in runs]
    figures = {measure: [column[measure] for column in columns] for measure in columns[0]}
    return Outlook(own.count, len(runs) > 1, figures, fans, *_glide_paths(problem, runs), spending)


def wealth_figures(problem: Problem, run: SimulatedPaths) -> dict[str, str]:
    """For an investor who is judged by final wealth."""
    final, years = run.wealth[-1], problem.horizon
    low, middle, high = (rough_money(end) for end in np.quantile(final, [0.05, 0.5, 0.95]))
    paid_in = run.wealth[0] + problem.step_length * run.income.sum(axis=0)
    figures = {
        "Final wealth in the middle outcome": middle,
        "Final wealth in 9 outcomes of 10": f"{low} to {high}",
        f"Chance of ending with less than {'was paid in' if problem.life else 'today'}": chance(
            float(np.mean(final < paid_in * (1 - 1e-12))), run.count
        ),
    }
    peaks = np.maximum.accumulate(run.wealth, axis=0)
    for depth in DRAWDOWNS:
        fell = float((run.wealth < (1 - depth) * peaks).any(axis=0).mean())
        figures[f"Chance of a fall of {depth:.0%} or more from a peak"] = chance(fell, run.count)
    if problem.life or not (run.wealth > 0).all():
        return figures
    variance = np.diff(np.log(run.wealth), axis=0).var(axis=1).sum()
    return figures | {
        "Expected return a year": percent((final.mean() / run.wealth[0, 0]) ** (1 / years) - 1, 1),
        "Volatility a year": percent(math.sqrt(variance / years), 1),
        "Turnover a year": percent(run.turnover, 0),
    }


def _fan(problem: Problem, title: str, dates: Array, samples: list[Array]) -> Chart:
    dates = dates[: len(samples[0])]
    lowest, low, middle, high, highest = np.quantile(samples[0], [0.05, 0.25, 0.5, 0.75, 0.95], 1)
    series = [
        ChartSeries("9 outcomes in 10", "outer", dates, lowest, highest),
        ChartSeries("half of outcomes", "inner", dates, low, high),
        ChartSeries("middle outcome", "own", dates, middle),
    ]
    for other in samples[1:]:
        lowest, middle, highest = np.quantile(other, [0.05, 0.5, 0.95], 1)
        series += [
            ChartSeries("trained: middle", "trained", dates, middle),
            ChartSeries("trained: 9 in 10", "trained thin", dates, lowest),
            ChartSeries("", "trained thin", dates, highest),
        ]
    return chart(title, date_label(problem), series, in_money, including=[0.0] * bool(problem.life))


def _glide_paths(problem: Problem, runs: list[SimulatedPaths]) -> tuple[list[Chart], int]:
    """The total, and the assets that either policy holds most; and how many are not drawn."""
    assets, dates = problem.market.assets, problem.timeline.dates[:-1]
    means = np.nan_to_num([run.weights[0, :, :-1] for run in runs])
    sizes = np.abs(means).mean(axis=1).max(axis=0)
    order = np.argsort(-sizes, kind="stable").tolist()
    drawn = [asset for asset in order[:_MOST_ASSETS] if sizes[asset] >= VISIBLE_WEIGHT] or [0]
    held = np.nan_to_num([runs[0].weights[..., drawn], runs[-1].weights[:1, :, drawn].repeat(3, 0)])
    scale, charts = (0.0, 0.01, float(held.min()), float(held.max())), []
    for column in [-1] * (len(assets) > 1) + drawn:
        mean, low, high = runs[0].weights[..., column]
        series = [ChartSeries("average", "own", dates, mean)]
        if np.nan_to_num(high - low).max() >= VISIBLE_WEIGHT:
            series.append(ChartSeries("9 outcomes in 10", "outer", dates, low, high))
        for other in runs[1:]:
            series.append(
                ChartSeries("trained: average", "trained", dates, other.weights[0, :, column])
            )
        title = (*assets, "All assets but cash")[column]
        charts.append(chart(title, date_label(problem), series, in_percent, including=scale))
    return charts, len(assets) - len(drawn)
