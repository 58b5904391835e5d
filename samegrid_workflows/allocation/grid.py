"""The trained policy at every date, on a grid of predictors."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.jobs.console import warn
from samegrid.model.market import Market
from samegrid.runs.frozen import FrozenRun, as_run
from samegrid_workflows.allocation.query import PolicyQuery, training_ranges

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
    market: Market | None = None,
) -> "pd.DataFrame":
    """The table of ``samegrid weights --grid``. The arguments are those of ``weights``, and:

    Args:
        step: One date; by default all.
        points: For each predictor that ``state`` leaves free.

    >>> import lightning_modules, samegrid
    >>> weights_grid(lightning_modules.train(samegrid.load_problem("merton")))["step"].tolist()[:3]
    [0, 1, 2]
    """
    import pandas as pd

    query = PolicyQuery.of(as_run(run, market), state, holdings, wealth)
    header, rows = grid_rows(query, step, points, in_money=wealth is not None)
    return pd.DataFrame(rows, columns=header)


def grid_rows(
    query: PolicyQuery, step: int | None, points: int | None, in_money: bool
) -> tuple[list[str], list[list[float]]]:
    problem, market = query.run.problem, query.run.problem.market
    free = len(market.predictors) - len(query.fixed)
    if points is not None and not free:
        warn(["the number of points has no effect: no predictor is left free."])
    count = _POINTS[min(free, 4)] if points is None else points
    count = entries.whole_number(count, "points", 2, 10**6)
    steps = range(problem.steps) if step is None else [query.step(step)]
    units = {"trade {}": 1.0, **({"trade {} in money": query.wealth} if in_money else {})}
    header = ["step", "time", *market.predictors, *market.assets]
    header += [label.format(name) for label in units for name in market.assets if query.holdings]
    if (cells := len(steps) * count**free * len(header)) > MAX_GRID_CELLS:
        raise InputError(
            f"the grid has {cells} cells; the limit is {MAX_GRID_CELLS}. Lower --points, or hold "
            "predictors fixed with --state."
        )
    offsets = [_SPREADS * (2 * index / (count - 1) - 1) for index in range(count)]
    axes = [
        [query.fixed[name]] if name in query.fixed else [centre + spread * o for o in offsets]
        for name, (centre, spread) in training_ranges(query.run).items()
    ]
    states, rows = [list(state) for state in itertools.product(*axes)], []
    for date in steps:
        columns = [states, query.weights(date, states)]
        if query.holdings:
            amounts = query.trades(columns[1]).amounts + 0.0
            columns += [(unit * amounts).tolist() for unit in units.values()]
        rows += [
            [date, problem.time(date), *itertools.chain(*parts)]
            for parts in zip(*columns, strict=True)
        ]
    return header, rows
