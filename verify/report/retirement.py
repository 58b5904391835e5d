"""What can go wrong for one who spends: savings that run out, and deep cuts. All are estimates."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from samegrid.kinds.cash_flows.transition import life_of
from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from verify.report.axes import ChartAxis
from verify.report.charts import Chart, ChartSeries, chart, date_label, in_money, in_percent
from verify.report.labels import chance, percent, rough_money
from verify.report.paths import SimulatedPaths

DEEP_CUT = 0.25
_NOTHING = 0.01  # of a year's spending
_WEALTH_GROUPS = 16


class Finances(Protocol):
    """Money at each date on each path, simulated or historical, (K, N)."""

    @property
    def income(self) -> Array: ...

    @property
    def spending(self) -> Array: ...

    @property
    def invested(self) -> Array: ...


class Setbacks(NamedTuple):
    """Whether each holds at a date on a path, (K, N)."""

    no_savings: NDArray[np.bool_]
    deep_cut: NDArray[np.bool_]


@dataclass(frozen=True)
class SpendingOutlook:
    start: str  # the date from which setbacks count, such as "age 65"
    figures: list[dict[str, str]]  # for each policy
    by_age: list[list[str]]
    charts: list[Chart]


def spending_outlook(problem: Problem, runs: list[SimulatedPaths]) -> SpendingOutlook:
    """``runs`` has the audited policy first."""
    start = first_draw(runs[-1])
    found = [setbacks(run, start) for run in runs]
    figures = [_figures(problem, *pair, start) for pair in zip(runs, found, strict=True)]
    if len(runs) > 1:
        # A plan that starts higher has further to fall, so both also meet one floor.
        lowest = min(float(np.median(run.spending[start])) for run in runs)
        floor = float(f"{(1 - DEEP_CUT) * lowest:.2e}")
        for own, run in zip(figures, runs, strict=True):
            below = (run.spending < floor) & (np.arange(problem.steps) >= start)[:, None]
            measure = f"{_chance_of(problem)} spending under {rough_money(floor)} a year"
            own[measure] = chance(chance_in_life(problem, below), run.count)
    return SpendingOutlook(
        problem.timeline.name(start),
        figures,
        _by_age(problem, runs[0], found[0], start),
        [_setback_chart(problem, found, start), _spending_by_wealth(problem, runs, start)],
    )


def setbacks(run: Finances, start: int) -> Setbacks:
    """From the step ``start`` on. Spending the last of the savings at the last date is none."""
    no_savings = run.invested <= _NOTHING * run.spending[start]
    # The date before counts too, or a collapse at retirement would set its own low standard.
    usual = run.spending[max(start - 1, 0) : start + 1].max(axis=0)
    deep_cut = run.spending < (1 - DEEP_CUT) * usual
    no_savings[:start] = deep_cut[:start] = False
    no_savings[-1] = no_savings[-2] if len(no_savings) > 1 else False
    return Setbacks(no_savings, deep_cut)


def chance_in_life(problem: Problem, holds: NDArray[np.bool_]) -> float:
    """Of living to a date at which it holds. Death is independent of the markets."""
    return float((life_of(problem).alive[:-1, None] * holds).max(axis=0).mean())


def first_draw(run: Finances) -> int:
    """The step at which the middle outcome first spends more than its income; else today."""
    draws = np.median(run.spending - (1 + _NOTHING) * run.income, axis=1) > 0
    return int(draws[:-1].argmax()) if len(draws) > 1 else 0


def _figures(problem: Problem, run: SimulatedPaths, found: Setbacks, start: int) -> dict[str, str]:
    alive, name = life_of(problem).alive[:-1], problem.timeline.name(start)
    average = alive @ run.spending / alive.sum()
    cut = f"{DEEP_CUT:.0%} or more below that on reaching {name}"
    low, middle, high = map(rough_money, np.quantile(average, [0.05, 0.5, 0.95]))
    first = f"Spending a year at {name}{', in the middle outcome' * (start > 0)}"
    return {
        first: rough_money(float(np.median(run.spending[start]))),
        "Average spending a year, in the middle outcome": middle,
        "Average spending a year, in 9 outcomes of 10": f"{low} to {high}",
        f"{_chance_of(problem)} the savings run out": chance(
            chance_in_life(problem, found.no_savings), run.count
        ),
        f"{_chance_of(problem)} spending {cut}": chance(
            chance_in_life(problem, found.deep_cut), run.count
        ),
    }


def _chance_of(problem: Problem) -> str:
    return "Chance of living to see" if problem.mortality else "Chance of seeing"


def _by_age(problem: Problem, run: SimulatedPaths, found: Setbacks, start: int) -> list[list[str]]:
    timeline, rows = problem.timeline, []
    ticks = ChartAxis(timeline.today, timeline.today + problem.horizon, 0, 1).ticks(9)
    for step in sorted({0, *map(timeline.first_step_from, ticks)} - {problem.steps}):
        row = [f"{timeline.dates[step]:.4g}"]
        row += [percent(life_of(problem).alive[step], 0)] * bool(problem.mortality)
        for amounts in (run.spending, run.wealth):
            row += map(rough_money, np.quantile(amounts[step], [0.05, 0.5, 0.95]))
        chances = (chance(float(holds[step].mean()), run.count) for holds in found)
        rows.append([*row, *(chances if step >= start else "––")])
    return rows


def _setback_chart(problem: Problem, found: list[Setbacks], start: int) -> Chart:
    shown = slice(start, max(start + 1, problem.steps - 1))
    dates, series = problem.timeline.dates[shown], []
    if problem.mortality:
        alive = life_of(problem).alive[shown]
        series.append(ChartSeries("being alive", "pale", dates, 0 * alive, alive))
    for own, style in zip(found, ("", "dashed"), strict=False):
        for holds, label, colour in zip(own, ("no savings", "a deep cut"), (3, 0), strict=True):
            label = f"{label}, trained plan" if style else label
            series.append(
                ChartSeries(label, f"series{colour} {style}", dates, holds[shown].mean(1))
            )
    title = "Chance of a setback" + ", for one who is alive then" * bool(problem.mortality)
    return chart(title, date_label(problem), series, in_percent, including=(0.0, 0.1))


def _spending_by_wealth(problem: Problem, runs: list[SimulatedPaths], start: int) -> Chart:
    """Means over groups of paths of like wealth, so that a rule with memory can be drawn too."""
    timeline, series = problem.timeline, []
    first, span = timeline.dates[start], problem.horizon - problem.time(start)
    ages = (first + share * span for share in (0.125, 0.375, 0.625))
    steps = {timeline.first_step_from(math.ceil(age) if span >= 8 else age) for age in ages}
    for colour, step in enumerate(sorted(min(step, problem.steps - 1) for step in steps)):
        for run, style in zip(runs, ("", "dashed"), strict=False):
            groups = np.array_split(run.wealth[step].argsort(), _WEALTH_GROUPS)
            wealth, spending = (
                np.array([np.median(amounts[step, group]) for group in groups])
                for amounts in (run.wealth, run.spending)
            )
            label = "dashed: trained plan" * (colour == len(steps) - 1)
            label = label if style else timeline.name(step)
            series.append(ChartSeries(label, f"series{colour} {style}", wealth, spending))
    return chart("Spending a year, by savings", "savings", series, in_money, x_text=in_money)
