"""Whether columns hold prices, decimal returns or percent, and their log returns."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, listing
from samegrid.history.periods import LONGEST_CLOSURE_DAYS, Calendar, rows_per_year
from samegrid.history.table import Column

MEANINGS = {
    "prices": "prices",
    "returns": "returns as decimals (0.01 is 1%)",
    "percent": "returns in percent (1 is 1%)",
    "log": "log returns as decimals",
    "log-percent": "log returns in percent",
}
# Annual volatility as written: few assets pass 80%, and few that can lose stay under 2.5%.
_DECIMAL_BELOW, _PERCENT_ABOVE = 0.8, 2.5
_HIGHEST_CASH_RETURN = 0.25
_LARGEST_LOG_RETURN = 5.0
_FIX = "Give --kind prices, --kind returns or --kind percent."


def settle_kind(columns: list[Column], given: str | None, remarks: Remarks) -> str:
    """The kind that was given, or the one that the columns plainly have."""
    if given is None:
        kind = _detect(columns)
        signs = all(column.percent_signs for column in columns)
        meaning = "returns in percent, with % signs" if signs else MEANINGS[kind]
        remarks.note(f"The assets are read as {meaning}: detected; --kind overrides it.")
        return kind
    remarks.note(f"The assets are read as {MEANINGS[given]}, as --kind says.")
    for kind in ("prices", "returns", "percent"):
        unlike = [c.name for c in columns if not c.percent_signs and looks_like(c) == kind]
        if unlike and kind != given.removeprefix("log-").replace("log", "returns"):
            remarks.warn(f"--kind is {given}, but {listing(unlike)} look like {MEANINGS[kind]}.")
    return given


def looks_like(column: Column) -> str | None:
    """One column's kind, or ``None`` if it could be several."""
    if column.percent_signs:
        return "returns"
    values = column.values.dropna().to_numpy()
    values = values[values != 0]
    if len(values) < 3:
        return None
    if (values < 0).mean() > 0.02:
        low, high = np.quantile(values, [0.16, 0.84])
        volatility = (high - low) / 2 * np.sqrt(rows_per_year(column))
        if volatility > _PERCENT_ABOVE or (values < -1).sum() > 1:
            return "percent"
        drift = abs(values.mean()) * rows_per_year(column)
        # Nobody rounds decimal returns to whole percents: these may be a quiet asset's percent.
        rounded = np.allclose(values, values.round(2), rtol=0, atol=1e-9)
        return "returns" if volatility < _DECIMAL_BELOW and drift < 1.5 and not rounded else None
    logs = np.log(values[values > 0])
    moves = np.diff(logs)
    # Growth factors such as 1.01 are positive too, but forget their last value.
    forgets = moves.var() > logs.var() and min(abs(np.median(logs) - np.log([1, 100]))) < 0.03
    steady = np.median(np.abs(moves)) < 0.3
    return "prices" if steady and not forgets and values.max() > 0.5 else None


def _detect(columns: list[Column]) -> str:
    looks = {column.name: looks_like(column) for column in columns}
    kinds = {kind for kind in looks.values() if kind}
    scale = 100 if "percent" in kinds else 1
    if kinds - {"prices"}:
        # Cash never loses, so among returns it looks like a small price.
        for column in columns:
            yearly = column.values.abs().mean() * rows_per_year(column) / scale
            if looks[column.name] == "prices" and yearly < _HIGHEST_CASH_RETURN:
                looks[column.name] = None
        kinds = {kind for kind in looks.values() if kind}
    if len(kinds) > 1:
        groups = "; ".join(
            f"{listing([name for name in looks if looks[name] == kind], 4)} like {kind}"
            for kind in sorted(kinds)
        )
        raise InputError(
            f"the columns of {columns[0].source} do not look alike: {groups}. Choose the assets "
            "with --columns, or give --kind if they are of one kind."
        )
    doubtful = [column for column in columns if looks[column.name] is None]
    if kinds == {"prices"}:
        doubtful = [c for c in doubtful if c.values.min() < 0 or _jumps_about(c)]
    elif kinds:
        doubtful = [c for c in doubtful if c.values.median() * rows_per_year(c) / scale > 2]
    if doubtful:
        values = doubtful[0].values
        raise InputError(
            f"{doubtful[0].name} in {doubtful[0].source} runs from {values.min():g} to "
            f"{values.max():g}, which is not plainly prices, returns or percent. {_FIX} If it is "
            "not an asset, choose the assets with --columns."
        )
    return kinds.pop()


def _jumps_about(column: Column) -> bool:
    return bool(np.log(column.values[column.values > 0]).diff().abs().median() > 0.2)


def refuse_daily_ranges(columns: list[Column]) -> None:
    """Stop one asset's open, high, low and close from passing as four assets."""
    for high, inner, low in permutations(columns[:5], 3):
        rows = pd.concat([high.values, inner.values, low.values], axis=1).dropna().to_numpy()
        if len(rows) > 10 and (np.diff(rows) <= 0).all() and (rows[:, 2] > 0).all():
            touches = 0 < (np.diff(rows) == 0).mean() < 0.5
            if touches and np.median(rows[:, 0] / rows[:, 2]) < 1.15:
                raise InputError(
                    f"{high.name} and {low.name} in {high.source} look like the high and low of "
                    "one asset. Name its closing price with --columns."
                )


def as_log_returns(column: Column, kind: str) -> Column:
    """A column of returns of any kind, row by row."""
    if kind == "log-percent" and not column.percent_signs:
        column = replace(column, values=column.values / 100)
    if kind.startswith("log"):
        if column.values.abs().max() > _LARGEST_LOG_RETURN:
            raise InputError(
                f"{column.name} in {column.source} reaches {column.values.abs().max():g}, too "
                f"large for a log return. {_FIX}"
            )
        return column
    simple = column.values / (100 if kind == "percent" and not column.percent_signs else 1)
    if (simple <= -1).any():
        date = simple.index[simple <= -1][0]
        fix = " or give --kind percent" if kind == "returns" else ""
        raise InputError(
            f"{column.name} in {column.source} is {column.values[date]:g} on {date:%Y-%m-%d}, a "
            f"loss of 100% or more. Correct the cell{fix}."
        )
    return replace(column, values=np.log1p(simple))


def as_prices(column: Column, remarks: Remarks) -> Column:
    values = column.values
    if (values < 0).any() or column.percent_signs:
        date = values.index[values == values.min()][0]
        raise InputError(
            f"{column.name} in {column.source} is {values[date]:g} on {date:%Y-%m-%d}, which is "
            "no price. Correct the cell, or give --kind returns or --kind percent."
        )
    if zeros := int((values == 0).sum()):
        remarks.warn(f"{column.name} has a price of 0 in {zeros} of its rows, read as missing.")
    return replace(column, values=values.where(values > 0))


def period_returns(column: Column, kind: str, calendar: Calendar) -> np.ndarray:
    """The log return of each period, from prices or from log returns."""
    if kind != "prices":
        return calendar.sums(column)
    returns = np.diff(np.log(calendar.last_values(column)), prepend=np.nan)
    if calendar.every == "day":
        returns[1:][np.diff(calendar.periods.asi8) > LONGEST_CLOSURE_DAYS] = np.nan
    return returns
