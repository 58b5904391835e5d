"""The dates of prices, and the values of predictors and yields that were known on them.

A weekly, monthly or longer row that is dated at a period's start has two readings. It is ``exact``
if it holds that day's figure, and ``start`` if it holds the period's close or average.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from samegrid.history.periods import (
    GAP_DAYS,
    LONG_WEEKEND_DAYS,
    LONGEST_CLOSURE_DAYS,
    PER_YEAR,
    Calendar,
    spacing,
)
from samegrid.history.series import Column


@dataclass(frozen=True, eq=False)
class PriceDates:
    """For each period, the day of the earliest price that ends it and starts the next return.

    ``nominal`` moves a period's last trading day to its last calendar day, where a monthly series
    is dated though it holds nothing later.
    """

    actual: np.ndarray
    nominal: np.ndarray


def is_dated_at_start(column: Column) -> bool:
    dates, native = column.dates, spacing(column)
    first = dates.day_of_week.isin([0, 6]) if native == "week" else dates.day <= LONG_WEEKEND_DAYS
    return native != "day" and bool(first.mean() > 0.8)


def price_dates(assets: list[tuple[Column, str]], calendar: Calendar, reading: str) -> PriceDates:
    """``assets`` are the columns, each with its kind."""
    if calendar.every == "day":
        return PriceDates(calendar.dates.to_numpy(), calendar.dates.to_numpy())
    dates = [_own_dates(column, kind, calendar, reading) for column, kind in assets]
    return PriceDates(*np.min(dates, axis=0))


def _own_dates(column: Column, kind: str, calendar: Calendar, reading: str) -> np.ndarray:
    rows = column.dates.to_series().groupby(column.dates.to_period(calendar.periods.freqstr))
    ends = pd.Series(calendar.periods.end_time.normalize(), calendar.periods)
    last = rows.last().reindex(calendar.periods)
    days_after = [(dates[last.notna()].to_numpy("M8[D]") + 1) for dates in (last, ends)]
    at_close = (np.busday_count(*days_after) == 0).mean() > 0.7
    if kind == "prices":
        last = last.ffill()
    else:  # A first return starts one row before its own date.
        following = rows.first().reindex(calendar.periods).shift(-1)
        last = last.fillna(ends if at_close else following - _row_length(column))
    if reading == "start" and is_dated_at_start(column):
        return np.array(2 * [_period_ends(pd.DatetimeIndex(last), column)], dtype="M8[s]")
    nominal = last.mask(at_close & ((ends - last).dt.days <= LONG_WEEKEND_DAYS), ends)
    return np.array([last, nominal], dtype="M8[s]")


def _row_length(column: Column) -> pd.DateOffset:
    if (native := spacing(column)) in ("day", "week"):
        return pd.DateOffset(days=1 if native == "day" else 7)
    return pd.DateOffset(months=12 // PER_YEAR[native])


def _period_ends(starts: pd.DatetimeIndex, column: Column) -> pd.DatetimeIndex:
    if spacing(column) != "week":
        starts = starts.to_period("M").start_time
    return starts + _row_length(column) - pd.Timedelta(days=1)


def known_values(column: Column, prices: PriceDates, every: str, reading: str) -> np.ndarray:
    """The latest value known at each period's last price; NaN if one that was due is missing."""
    dates, native = column.dates, spacing(column)
    if reading == "start" and is_dated_at_start(column):
        dates = _period_ends(dates, column)
    known = dates.to_numpy("M8[D]")
    asked = (prices.actual if native == "day" else prices.nominal).astype("M8[D]")
    rows = known.searchsorted(asked, side="right") - 1
    closure = LONG_WEEKEND_DAYS if every == "day" else LONGEST_CLOSURE_DAYS
    oldest = closure if native == "day" else GAP_DAYS[native][1] + LONG_WEEKEND_DAYS
    fresh = (rows >= 0) & (asked - known[rows] <= np.timedelta64(oldest, "D"))
    if native == every == "day":
        fresh &= asked <= known[-1]
    elif native == every:
        next_is_missing = np.append(np.diff(known) > np.timedelta64(oldest, "D"), True)
        due = (dates + _row_length(column)).to_numpy("M8[D]")
        fresh &= ~next_is_missing[rows] | (asked < due[rows])
    return np.where(fresh, column.values.dropna().to_numpy()[rows], np.nan)
