"""The trained policy at every date, on a grid of predictors, and with cash flows of wealth."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.jobs.console import warn
from samegrid.model.market import Market
from samegrid.runs.frozen import FrozenRun, as_run
from samegrid_workflows.allocation.query import PolicyQuery, chances_fit, is_chance, training_ranges

if TYPE_CHECKING:
    import pandas as pd

MAX_GRID_CELLS = 10**7
_SPREADS = 3.0
_POINTS = 41, 41, 15, 7, 3  # by the number of free predictors


def weights_grid(
    run: FrozenRun | str | Path,
    step: int | None = None,
    state: Any = None,
    *,
    points: int | None = None,
    holdings: Any = None,
    wealth: float | None = None,
    age: float | None = None,
    income: float | None = None,
    wage: float | None = None,
    market: Market | None = None,
) -> "pd.DataFrame":
    """The table of ``samegrid weights --grid``. The arguments are those of ``weights``, and:

    Args:
        step: One date; by default all.
        points: For each predictor that ``state`` leaves free; with cash flows, for wealth too.

    >>> import lightning_modules, samegrid
    >>> weights_grid(lightning_modules.train(samegrid.load_problem("merton")))["step"].tolist()[:3]
    [0, 1, 2]
    """
    import pandas as pd

    query = PolicyQuery.of(as_run(run, market), state, holdings, wealth, income, wage)
    header, rows = grid_rows(query, step, age, points)
    return pd.DataFrame(rows, columns=header)


def grid_rows(
    query: PolicyQuery, step: int | None, age: float | None, points: int | None
) -> tuple[list[str], list[list[float]]]:
    problem, market = query.run.problem, query.run.problem.market
    free_wealth = problem.life is not None and query.given_wealth is None
    free = len(market.predictors) - len(query.fixed) + free_wealth
    if free_wealth and query.holdings:
        raise InputError("with cash flows, a grid of trades needs the wealth that is held.")
    if points is not None and not free:
        warn(["the number of points has no effect: no predictor is left free."])
    count = _POINTS[min(free, 4)] if points is None else points
    count = entries.whole_number(count, "points", 2, 10**6)
    steps = range(problem.steps) if step is age is None else [query.step(step, age)]
    units = {"trade {}": 1.0, **({"trade {} in money": query.wealth} if query.in_money else {})}
    of_life = ["age"] * (problem.age is not None) + ["wealth", "income", "spending"]
    header = ["step", "time", *of_life * bool(problem.life), *market.predictors, *market.assets]
    header += [label.format(name) for label in units for name in market.assets if query.holdings]
    if (cells := len(steps) * count**free * len(header)) > MAX_GRID_CELLS:
        raise InputError(
            f"the grid has {cells} cells; the limit is {MAX_GRID_CELLS}. Lower --points, or hold "
            "predictors fixed with --state."
        )
    states, rows = _states(query, count), []
    for date in steps:
        for wealth in _wealth_axis(query, date, count) if free_wealth else [None]:
            means = query.means(date, wealth)
            answer = query.answer(date, states, means)
            first, columns = [date, problem.time(date)], [states, answer.weights.tolist()]
            if means and answer.choice:
                first += [float(problem.timeline.dates[date])] * (problem.age is not None)
                first += [means.wealth, means.income]
                columns.insert(0, answer.choice.spending[:, None].tolist())
            if query.holdings:
                columns += [(unit * answer.trades).tolist() for unit in units.values()]
            rows += [[*first, *itertools.chain(*parts)] for parts in zip(*columns, strict=True)]
    return header, rows


def _states(query: PolicyQuery, count: int) -> list[list[float]]:
    offsets, axes = [_SPREADS * (2 * index / (count - 1) - 1) for index in range(count)], []
    for name, (centre, spread) in training_ranges(query.run).items():
        values = [centre + spread * offset for offset in offsets]
        if is_chance(query.run, name):
            values = np.linspace(0, 1, count).tolist()
        axes.append([query.fixed[name]] if name in query.fixed else values)
    states = [list(state) for state in itertools.product(*axes) if chances_fit(query.run, state)]
    if not states:
        raise InputError("the regimes' chances in the state add up to more than 1.")
    return states


def _wealth_axis(query: PolicyQuery, step: int, count: int) -> list[float]:
    """From half of a poor outcome's wealth to twice a good one's, or twice a year's income."""
    poor, good = np.quantile(query.paths.wealth[step], [0.05, 0.95]).tolist()
    good = max(good, float(np.median(query.paths.income[step])))
    return list(np.linspace(poor / 2, 2 * good, count).tolist())
