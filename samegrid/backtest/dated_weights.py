"""A table of weights by calendar date, put on a backtest's clock."""

from dataclasses import replace

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.files.policy_table import PolicyTable
from samegrid.files.remarks import Remarks

_LONG_WAIT = pd.Timedelta(days=4)  # more than a long weekend
_TRADES_EVERY_DAY = 360  # periods a year


def on_clock(
    table: PolicyTable, starts: pd.DatetimeIndex, per_year: int, name: str, remarks: Remarks
) -> PolicyTable:
    """Each row is traded at the first of the prices dated ``starts`` that is not before it."""
    assert table.dates is not None
    known = table.dates if per_year > _TRADES_EVERY_DAY else _last_trading_days(table.dates)
    steps = starts.searchsorted(known)
    if steps[0] and len(steps) == 1:
        remarks.warn(
            f"{name} is dated {table.dates[0]:%Y-%m-%d} and is held from {starts[0]:%Y-%m-%d}, "
            "before its weights were known. That may flatter it."
        )
        steps[0] = 0
    if steps[0]:
        raise InputError(
            f"{name} has no weights for the first trade, at the prices of {starts[0]:%Y-%m-%d}: "
            f"its first row is dated {table.dates[0]:%Y-%m-%d}. Add an earlier row, or choose a "
            "later --start."
        )
    used = (np.diff(steps, append=len(starts)) > 0).nonzero()[0]
    for row in [row for row in used[1:] if starts[steps[row]] - table.dates[row] > _LONG_WAIT][:1]:
        remarks.warn(
            f"a row of {name} waits for the next prices: that of {table.dates[row]:%Y-%m-%d} is "
            f"traded on {starts[steps[row]]:%Y-%m-%d}. Date a row at the prices that it trades at."
        )
    if unused := len(steps) - len(used):
        remarks.note(f"{unused} of the {len(steps)} rows of {name} are in force at no trade.")
    weights, rounding = table.weights[used], table.rounding[used]
    return replace(table, times=steps[used] / per_year, weights=weights, rounding=rounding)


def _last_trading_days(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Nothing is learnt from prices on a weekend or on New Year's Day."""
    days = dates.to_numpy("datetime64[D]")
    new_years = days.astype("datetime64[Y]").astype(days.dtype)
    return pd.DatetimeIndex(np.busday_offset(days, 0, "backward", holidays=new_years))
