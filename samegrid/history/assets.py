"""The assets' log returns, period by period."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, counted, listing
from samegrid.history import kinds
from samegrid.history.excess import excess_names
from samegrid.history.jumps import RowReturns
from samegrid.history.periods import PER_YEAR, Calendar, rows_per_year, spacing
from samegrid.history.quotes import Quote, is_close, quote_of
from samegrid.history.request import FitRequest
from samegrid.history.selection import choose_assets
from samegrid.history.series import Column, Series
from samegrid.history.table import Table
from samegrid.history.timing import PriceDates, is_dated_at_start, price_dates

_NO_PRICE = re.compile(
    r"(?<!high.)(?<!high)yield|(?<![a-z])(vix|cpi\w*|cape|ratio|spread|unrate|fedfunds|tnx|irx"
    r"|d?gs\d+(mo)?|d?tb\d+(ms)?|interest.rate)(?![a-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Assets:
    """The chosen assets and their log returns on one calendar.

    ``returns`` is (periods, assets), NaN where unknown; ``excess`` ones are net of the rate.
    ``moves`` are the log returns of the files' own rows, and ``kinds`` has each file's kind.
    """

    names: list[str]
    kinds: dict[str, str]
    calendar: Calendar
    returns: np.ndarray
    excess: np.ndarray
    moves: list[RowReturns]
    columns: list[Column]

    @cached_property
    def dated_at_start(self) -> bool:
        return any(map(is_dated_at_start, self.columns))

    @cached_property
    def price_dates(self) -> dict[str, PriceDates]:
        """By the reading of dates at a period's start."""
        own = [(column, self.kinds[column.source]) for column in self.columns]
        exact = price_dates(own, self.calendar, "exact")
        start = price_dates(own, self.calendar, "start") if self.dated_at_start else exact
        return {"exact": exact, "start": start}

    @cached_property
    def unpriced(self) -> np.ndarray:
        """The periods at whose end a column of prices has none."""
        prices = [column for column in self.columns if self.kinds[column.source] == "prices"]
        values = np.array([self.calendar.last_values(column) for column in prices])
        return np.isnan(values.reshape(-1, len(self.returns))).any(axis=0)

    @cached_property
    def every_move(self) -> np.ndarray:
        """``returns`` with no gaps: a move across missing prices falls on the next price."""
        return np.column_stack([self.calendar.every_move(moves.values) for moves in self.moves])


def read_assets(table: Table, request: FitRequest, taken: list[Series], remarks: Remarks) -> Assets:
    chosen = choose_assets(table, request, taken, remarks)
    columns = [series.read() for series in chosen]
    if empty := [column.name for column in columns if len(column.dates) < 2]:
        members = any(s.name == s.label.owner != s.table.stem for s in chosen)
        rest = ",".join(column.name for column in columns if column.name not in empty)
        how = f"{'--members' if members else '--columns'} {rest if len(rest) < 200 else 'A,B'}"
        raise InputError(
            f"too little history: {listing(empty)} in {table.source} has under two figures."
            + f" Leave that out by naming the others, as in {how}." * bool(rest)
        )
    by_file = _kinds(chosen, columns, request.kind, remarks)
    columns = [
        kinds.as_prices(c, remarks)
        if (kind := by_file[c.source]) == "prices"
        else kinds.as_log_returns(c, kind)
        for c in columns
    ]
    prices = [column for column in columns if by_file[column.source] == "prices"]
    _note_fields([s for s in chosen if s.name == s.label.owner], bool(prices), remarks)
    calendar = _calendar(columns, len(prices) == len(columns), request.every, table.source, remarks)
    returns = [kinds.period_returns(c, by_file[c.source], calendar) for c in columns]
    others = [column for column in columns if column not in prices]
    excess = excess_names(others, prices, table.names, request.excess, remarks)
    moves = [
        RowReturns(
            c.name,
            kinds.row_returns(c, by_file[c.source]),
            c in prices and quote_of(s.label.field) != Quote.ADJUSTED,
        )
        for s, c in zip(chosen, columns, strict=True)
    ]
    if request.columns is None and (odd := [c.name for c in prices if _NO_PRICE.search(c.name)]):
        remarks.warn(
            f"by name, {listing(odd)} may be a yield or an indicator, which cannot be held, yet it "
            "is fitted as a price. If so, name it with --predictor or --rate, or give --columns."
        )
    _warn_of_price_days(columns, request, remarks)
    names = [column.name for column in columns]
    are_excess = np.isin(names, excess)
    return Assets(names, by_file, calendar, np.column_stack(returns), are_excess, moves, columns)


def _kinds(
    chosen: list[Series], columns: list[Column], given: str | None, remarks: Remarks
) -> dict[str, str]:
    """The assets of one file are of one kind."""
    by_file: dict[str, str] = {}
    for source in dict.fromkeys(column.source for column in columns):
        own = [column for column in columns if column.source == source]
        quoted = all(is_close(s.label.field) for s in chosen if s.table.source == source)
        if given:
            kinds.warn_if_unlike(own, given, remarks)
        by_file[source] = given or kinds.detect_kind(own, quoted)
    for kind in dict.fromkeys(by_file.values()):
        own = [column for column in columns if by_file[column.source] == kind]
        who = "The assets" if len(own) == len(columns) else listing([c.name for c in own])
        signs = kind == "returns" and all(column.percent_signs for column in own)
        meaning = "returns in percent, with % signs" if signs else kinds.MEANINGS[kind]
        how = ", as --kind says" if given else ": detected; --kind overrides it"
        remarks.note(f"{who} are read as {meaning}{how}.")
    return by_file


def _warn_of_price_days(columns: list[Column], request: FitRequest, remarks: Remarks) -> None:
    dated = [column for column in columns if not is_dated_at_start(column)]
    if request.asset_dates and len(dated) == len(columns):
        remarks.warn("--asset-dates has no effect: no asset's rows are dated at a period's start.")
    days = {c.name: 31 if spacing(c) in ("day", "week") else np.median(c.dates.day) for c in dated}
    if days and max(days.values()) - min(days.values()) > 7:
        early, late = min(days, key=days.__getitem__), max(days, key=days.__getitem__)
        remarks.warn(
            f"{early} is priced earlier in the month than {late}, so their returns overlap: the "
            "correlation is too low, and one seems to predict the other. Price them on one day."
        )


def _note_fields(owned: list[Series], are_prices: bool, remarks: Remarks) -> None:
    if fields := list(dict.fromkeys(s.label.field for s in owned if s.label.field != s.name)):
        adjusted = all(quote_of(field) == Quote.ADJUSTED for field in fields)
        caveat = " Dividends count only if these include them." * (are_prices and not adjusted)
        remarks.note(f"Each asset's figures are those under {listing(fields, 3)}.{caveat}")


def _calendar(
    columns: list[Column], are_prices: bool, every: str | None, source: str, remarks: Remarks
) -> Calendar:
    spacings = list(dict.fromkeys(map(spacing, columns)))
    native = min(spacings, key=PER_YEAR.__getitem__)
    every = every or min(native, "month", key=PER_YEAR.__getitem__)
    present = pd.concat([column.values for column in columns], axis=1, sort=True).notna()
    listed = present.cummax() & present[::-1].cummax()[::-1]
    traded = present.any(axis=1)
    if len(blank := present.index[~traded]):
        remarks.note(
            f"Left out of {source}: {counted(len(blank), 'row')} with no figure for any asset, "
            f"from {blank[0]:%Y-%m-%d} to {blank[-1]:%Y-%m-%d}."
        )
    per_year = min(map(rows_per_year, columns)) if every == "day" else PER_YEAR[every]
    gaps = (listed & ~present).any(axis=1) & traded
    weekends = traded & (pd.DatetimeIndex(present.index).day_of_week > 4)
    if native == "day" and len(set(map(rows_per_year, columns))) > 1:
        gaps |= weekends & ~present.all(axis=1)
    if native == "day" and gaps.any():
        some = f"{counted(int(gaps.sum()), 'day')} some assets have no"
        if every == "day":
            remarks.note(
                f"On {some} figure. The others' moves on those days count toward the next day on "
                "which all have one."
            )
            traded &= ~gaps
        elif are_prices:
            remarks.note(f"On {some} price; the last price stands.")
        else:
            (remarks.warn if (gaps & ~weekends).any() else remarks.note)(
                f"On {some} return. Weekends and a few empty cells in a {every} are taken as "
                "holidays; with more, it is left out."
            )
    if finer := [period for period in spacings if period != every]:
        how = "the last price of each" if are_prices else "returns compounded over each"
        rows = "Rows" if finer == spacings else "Some assets' rows"
        remarks.note(f"{rows} are a {' or a '.join(finer)} apart; the fit uses {how} {every}.")
    dates = pd.DatetimeIndex(present.index[traded if traded.any() else ~traded])
    return Calendar.covering(dates, every, per_year)
