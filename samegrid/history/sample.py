"""The assets, the rate and the predictors, aligned by period."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.files.remarks import Remarks, counted
from samegrid.history.alignment import aligned_values, warn_if_ahead
from samegrid.history.assets import read_assets
from samegrid.history.gaps import total_loss, traded_periods, warn_of_omitted_moves
from samegrid.history.omissions import (
    account_for,
    missing_returns,
    note_day_count,
    warn_of_odd_returns,
)
from samegrid.history.periods import bound
from samegrid.history.predictors import Predictor, check_defined, parse_predictor
from samegrid.history.rates import column_rates, find_rate
from samegrid.history.request import FitRequest
from samegrid.history.short_rate import SHORT_RATE, find_inflation, log_inflation, short_rates
from samegrid.history.table import Table, read_table
from samegrid.model.market_file import MAX_PREDICTORS

# Periods needed beyond those that make the covariance matrix invertible.
SPARE_PERIODS = 10


@dataclass(frozen=True, eq=False)
class Sample:
    """One row a period: log returns over it, and the predictors at its start and at its end.

    ``starts`` holds the day of the price that starts each return, and ``ends`` each period's last
    day. Only ``complete`` rows are fitted; the others have a figure filled in, or a return of -inf
    where an asset becomes worthless. A ``stale`` row starts where an asset has no price.
    If ``real``, the ``rates`` are net of inflation.
    """

    assets: list[str]
    predictors: list[Predictor]
    every: str
    per_year: int
    labels: list[str]
    starts: pd.DatetimeIndex
    ends: pd.DatetimeIndex
    excess_returns: np.ndarray
    rates: np.ndarray
    lagged: np.ndarray
    current: np.ndarray
    source: str
    complete: np.ndarray
    stale: np.ndarray
    real: bool = False

    def head(self, periods: int) -> "Sample":
        """The first ``periods`` rows: what was known when the last of them ended."""
        return self.rows(np.arange(len(self.labels)) < periods)

    def rows(self, chosen: np.ndarray) -> "Sample":
        arrays = [
            field.name for field in fields(self) if field.type in (np.ndarray, pd.DatetimeIndex)
        ]
        labels = np.array(self.labels, dtype=object)[chosen].tolist()
        return replace(self, labels=labels, **{n: getattr(self, n)[chosen] for n in arrays})

    @property
    def rate(self) -> float:
        """The mean log rate, annualised."""
        return float(self.rates.mean() * self.per_year)

    @property
    def span(self) -> str:
        return f"{self.labels[0]} to {self.labels[-1]}"

    @property
    def description(self) -> str:
        return f"{counted(len(self.labels), self.every)}, {self.span}"


def read_sample(request: FitRequest, remarks: Remarks, trading: bool = False) -> Sample:
    """Read the files once, and align the assets, the rate and the predictors by period.

    A sample for ``trading`` has no gaps, and may end in a total loss. Any other is complete.
    """
    first, last = bound(request.first, "--from"), bound(request.last, "--to")
    if first and last and first.start_time > last.end_time:
        raise InputError(f"--from {first} is after --to {last}. Swap them.")
    if (count := len(request.predictors) + request.moving_rate) > MAX_PREDICTORS:
        raise InputError(f"{count} predictors; the limit is {MAX_PREDICTORS}.")
    tables = _tables(request, remarks)
    source = " and ".join(dict.fromkeys(table.source for table in tables))
    remarks.notes.insert(0, f"History: {source}.")
    predictors = [parse_predictor(expression, tables) for expression in request.predictors]
    entries.distinct(
        [p.name for p in predictors + [SHORT_RATE] * request.moving_rate], "--predictor"
    )
    for predictor in predictors:
        sources = " over ".join(
            f"{name} of {table[name].table.source}" for table, name in predictor.operands
        )
        remarks.note(
            f"The predictor {predictor.name} is {'the log of ' * predictor.logarithm}{sources}."
        )
    rate = find_rate(request.rate, tables)
    price_level = find_inflation(request, tables)
    used = [operand for predictor in predictors for operand in predictor.operands]
    used += [one for one in (rate, price_level, find_rate(None, tables)) if isinstance(one, tuple)]
    assets = read_assets(tables[0], request, [table[name] for table, name in used], remarks)
    calendar = assets.calendar

    if isinstance(rate, tuple):
        rates = column_rates(*rate, assets, request, remarks)
    else:
        rates = np.full(len(calendar.periods), (rate or 0.0) / calendar.per_year)
        if rate is None:
            remarks.warn("no --rate was given, so the rate is 0 and premia are total returns.")
        elif request.rate_unit:
            raise InputError("--rate-unit is for a column; a number is always an annual decimal.")
    values = [aligned_values(predictor, assets, request, remarks) for predictor in predictors]
    inflation = log_inflation(price_level, assets, request, remarks)
    if request.moving_rate:
        predictors.append(SHORT_RATE)
        values.append(short_rates(rate, rates, price_level, inflation, assets, request))
        remedy = "Give --rate a column of yields, each dated at the day on which it was quoted."
        warn_if_ahead(SHORT_RATE, values[-1], assets, remedy, remarks)
    current = np.array(values).reshape(-1, len(rates)).T
    lagged = np.vstack([np.full((1, len(predictors)), np.nan), current[:-1]])

    dates = calendar.dates
    # A price history spends its first period on the first price.
    offered = np.arange(len(dates)) > ("prices" in assets.kinds.values())
    inside = offered & (dates >= (first.start_time if first else dates[0]))
    inside &= dates <= (last.end_time if last else dates[-1])
    if not inside.any() and offered.any():
        raise InputError(
            f"no returns lie between --from and --to: those of {tables[0].source} run from "
            f"{calendar.label(int(offered.argmax()))} to {calendar.label(-1)}."
        )
    lost = total_loss(assets, inside, trading, remarks)
    reasons = {
        "outside --from and --to": offered & ~inside,
        "an asset is worthless": np.cumsum(lost) > 0,
        **missing_returns(assets, inside),
        "no rate": inside & np.isnan(rates),
        "no inflation": inside & np.isnan(inflation),
        **{
            f"no value of {predictor.expression} at the start or end": inside
            & np.isnan(current[:, i] + np.where(np.isinf(lagged[:, i]), 0, lagged[:, i]))
            for i, predictor in enumerate(predictors)
        },
    }
    kept, left_out = account_for(calendar, offered, reasons)
    at_either_end = np.fmax(lagged, current).sum(axis=1)
    has_figures = inside & ~np.isnan(rates + inflation + at_either_end) | lost
    rows, returns = kept, assets.returns
    if trading and kept.any():
        rows = traded_periods(assets, kept, inside, has_figures, remarks)
        returns = np.where(kept[:, None], returns, assets.every_move)
        rates, inflation = (pd.Series(v).ffill().to_numpy() for v in (rates, inflation))
        current, lagged = (pd.DataFrame(v).ffill().to_numpy(float) for v in (current, lagged))
    check_defined(predictors, current, rows | np.roll(rows, -1), calendar)
    labels = [calendar.label(index) for index in np.flatnonzero(rows).tolist()]
    returns, rates = returns[rows], rates[rows]
    growth = np.exp(returns[:, assets.excess]) + np.expm1(rates)[:, None]
    returns[:, assets.excess] = np.log(np.maximum(growth, 1e-12))
    priced = assets.price_dates[request.asset_dates or "exact"]
    sample = Sample(
        assets=assets.names,
        predictors=predictors,
        every=calendar.every,
        per_year=calendar.per_year,
        labels=labels,
        starts=pd.DatetimeIndex(np.roll(priced.actual, 1)[rows]),
        ends=dates[rows],
        excess_returns=returns - rates[:, None],
        rates=rates - inflation[rows],
        lagged=lagged[rows],
        current=current[rows],
        source=source,
        complete=kept[rows],
        stale=(np.roll(assets.unpriced, 1) & ~kept)[rows],
        real=price_level is not None,
    )
    check_length(sample.rows(sample.complete), request.shrink, left_out)
    remarks.notes += [s.replace("Left out", "Not fitted:") if trading else s for s in left_out]
    if kept.sum() < inside.sum() / 2:
        remarks.warn(
            f"only {kept.sum()} of {counted(int(inside.sum()), calendar.every)} have every figure. "
            "Leaving out the shortest series would lengthen the sample."
        )
    if calendar.every == "day":
        note_day_count(calendar, kept, remarks)
    warn_of_odd_returns(assets, kept, remarks)
    warn_of_omitted_moves(assets, has_figures & ~kept & (np.cumsum(kept) > 0), remarks)
    return sample


def _tables(request: FitRequest, remarks: Remarks) -> list[Table]:
    """The files that may hold assets, and then the side files."""
    tables = [read_table(request.sources, request, False, remarks)]
    if side := request.side_sources:
        tables.append(read_table(side, request, True, remarks))
    return tables


def check_length(sample: Sample, shrink: bool, explanation: Sequence[str] = ()) -> None:
    """Refuse a sample too short to estimate from. Shrinkage needs no period for each asset."""
    periods, assets, predictors = len(sample.labels), len(sample.assets), len(sample.predictors)
    for_shrinkage = 1 + 2 * predictors + SPARE_PERIODS
    needed = for_shrinkage if shrink else assets + 2 * predictors + SPARE_PERIODS
    if periods < needed:
        fewer = "Give --shrink, or use fewer assets (--columns)," * (periods >= for_shrinkage)
        left_out = "".join(f"{sentence} " for sentence in explanation)
        raise InputError(
            f"too little history: {counted(periods, sample.every)} for {counted(assets, 'asset')} "
            f"and {counted(predictors, 'predictor')}, which need at least {needed}. "
            + left_out
            + "Leave out short series with --columns or --members. " * ("return of" in left_out)
            + f"{fewer or 'Use'} a longer file, or a shorter period with --every if the rows allow."
        )
