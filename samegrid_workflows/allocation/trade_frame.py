"""Today's trades as a DataFrame."""

from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from samegrid.jobs.console import note, warn
from samegrid.model.market import Market
from samegrid.runs.frozen import FrozenRun, as_run
from samegrid_workflows.allocation.query import PolicyQuery
from samegrid_workflows.allocation.trade_list import TradeList
from samegrid_workflows.result import JobResult
from samegrid_workflows.setup.targets import result_files


class TradeFrame(pd.DataFrame, JobResult):
    """By asset: ``holding``, ``weight`` and ``trade``; with a wealth, ``holding_in_money`` and
    ``trade_in_money`` too. Once it is changed, it prints and exports as any DataFrame does."""

    _metadata: ClassVar[list[str]] = ["listed"]
    listed: TradeList

    def summary(self) -> str:
        return self.listed.summary()

    def __repr__(self) -> str:
        return self.summary() if self._is_unchanged() else str(super().__repr__())

    def to_json(self, *arguments: Any, **options: Any) -> Any:
        """The command's figures, cost included. With any argument, it is pandas' method."""
        if arguments or options or not self._is_unchanged():
            return super().to_json(*arguments, **options)
        return self.listed.to_json()

    def _is_unchanged(self) -> bool:
        return bool(self.listed.table().equals(self))


def trades(
    run: FrozenRun | str | Path,
    holdings: Any = None,
    wealth: float | None = None,
    folder: str | Path | None = None,
    *,
    step: int | None = None,
    state: Any = None,
    age: float | None = None,
    income: float | None = None,
    wage: float | None = None,
    market: Market | None = None,
) -> TradeFrame:
    """The trained policy's trades from ``holdings``, as ``samegrid weights --holdings``.

    Args:
        run: A run, or its folder.
        holdings: Shares of wealth, by name or in the assets' order; the rest is cash. By default
            the problem's own, or all cash. A broker's file or DataFrame serves too, as does the
            result of ``samegrid.read_holdings``, which maps securities to assets.
        wealth: Adds the columns in money; by default the sum of a table's market values, or else
            the problem's, unless that is 1.
        folder: Where to write ``trades.json`` and ``trades.csv``; by default nothing is written.
        step, state: Another date, and predictors' values by name; by default today's.
        age, income, wage: As for ``weights``. With cash flows, the trades allow for the date's
            income and spending.
        market: Needed only for a folder whose market was written in Python.

    >>> import lightning_modules, samegrid
    >>> run = lightning_modules.train(samegrid.load_problem("merton"))
    >>> trades(run, [0.1] * 5, wealth=1e6).columns.tolist()
    ['holding', 'weight', 'trade', 'holding_in_money', 'trade_in_money']
    """
    files, run = result_files(folder, "trades"), as_run(run, market)
    held = run.problem.holdings or {} if holdings is None else holdings
    query = PolicyQuery.of(run, state, held, wealth, income, wage)
    means = query.means(step := query.step(step, age))
    if means:
        note(means.assumed)
        warn(means.unfamiliar)
    listed = TradeList.of(
        query, query.answer(step, [list(query.predictors.values())], means), means
    )
    listed.write(files)
    frame = TradeFrame(listed.table())
    frame.listed = listed
    return frame
