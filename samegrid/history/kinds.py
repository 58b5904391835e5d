"""Whether columns hold prices, decimal returns or percent, and their log returns."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, counted, listing
from samegrid.history.periods import LONGEST_CLOSURE_DAYS, Calendar, rows_per_year
from samegrid.history.series import Column

MEANINGS = {
    "prices": "prices",
    "returns": "returns as decimals (0.01 is 1%)",
    "percent": "returns in percent (1 is 1%)",
    "log": "log returns as decimals",
    "log-percent": "log returns in percent",
}
# Annual volatility as written: few assets pass 80%, and few that can lose stay under 2.5%.
_RARE_AS_DECIMAL, _DECIMAL_BELOW, _PERCENT_ABOVE = 0.45, 0.8, 2.5
_HIGHEST_CASH_RETURN = 0.25
_LARGEST_LOG_RETURN = 5.0
_LOG_RETURNS = re.compile(r"\b(log(arithmic)?|ln|continuously compounded)[ -]?(\w+ ){0,2}ret", re.I)
_PERCENT = re.compile(r"\bin (%|per ?cent)|[(\[](%|percent)[)\]]|(^| )%$|\bpct$", re.IGNORECASE)
_OTHERWISE = re.compile(r"\b(not|simple|arithmetic|decimals?)\b", re.IGNORECASE)
_FIX = "Give --kind prices, --kind returns or --kind percent."


def warn_if_unlike(columns: list[Column], given: str, remarks: Remarks) -> None:
    looks = {column.name: looks_like(column) for column in columns if not column.percent_signs}
    for kind in ("prices", "returns", "percent"):
        unlike = [name for name in looks if looks[name] == kind]
        if unlike and kind != given.removeprefix("log-").replace("log", "returns"):
            remarks.warn(f"--kind is {given}, but {listing(unlike)} look like {MEANINGS[kind]}.")


def detect_kind(columns: list[Column], named_as_prices: bool) -> str:
    """The kind that the columns of one file plainly have, by their figures and their headings."""
    if named_as_prices and all((column.values.dropna() >= 0).all() for column in columns):
        return "prices"
    kind = _detect(columns)
    logs = [column.name for column in columns if _says(_LOG_RETURNS, column)]
    if kind == "prices" or not logs:
        return kind
    if len(logs) < len(columns):
        raise InputError(
            f"in {columns[0].source} only {listing(logs)} are headed as log returns. Choose assets "
            "of one kind with --columns, or give --kind."
        )
    return "log" if kind == "returns" else "log-percent"


def _says(words: re.Pattern[str], column: Column) -> bool:
    texts = [text.replace("_", " ") for text in (column.heading, *column.captions)]
    return any(words.search(text) and not _OTHERWISE.search(text) for text in texts)


def looks_like(column: Column) -> str | None:
    """One column's kind, or ``None`` if it could be several."""
    if column.percent_signs:
        return "returns"
    values = column.values.dropna().to_numpy()
    values = values[values != 0]
    if len(values) < 3:
        return None
    if (values < 0).mean() > 0.02:
        # Returns forget their last value. A level does not, even if some have the wrong sign.
        steps = min(np.median(np.abs(np.diff(v))) for v in (values, np.abs(values)))
        if len(values) > 10 and steps < 0.15 * np.median(np.abs(values)) > 0.075:
            return "prices"
        low, high = np.quantile(values, [0.16, 0.84])
        volatility = (high - low) / 2 * np.sqrt(rows_per_year(column))
        if volatility > _PERCENT_ABOVE or (values < -1).sum() > 1:
            return "percent"
        drift = abs(values.mean()) * rows_per_year(column)
        # Nobody rounds decimal returns to whole percents: these may be a quiet asset's percent.
        rounded = np.allclose(values, values.round(2), rtol=0, atol=1e-9)
        if volatility > _RARE_AS_DECIMAL and _says(_PERCENT, column):
            return None if volatility < _DECIMAL_BELOW and not rounded else "percent"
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
    lost = _total_loss(simple == -1, simple)
    simple = simple.loc[:lost]
    if len(wrong := simple.index[(simple <= -1) & (simple.index != lost)]):
        fix = " or give --kind percent" if kind == "returns" else ""
        raise InputError(
            f"{column.name} in {column.source} is {column.values[wrong[0]]:g} on "
            f"{wrong[0]:%Y-%m-%d}, a loss of 100% or more. Only an asset's last return can be "
            f"-100%. Correct the cell{fix}."
        )
    with np.errstate(divide="ignore"):
        return replace(column, values=np.log1p(simple))


def _total_loss(marked: pd.Series, values: pd.Series) -> pd.Timestamp | None:
    """The first ``marked`` date after which there are only zeros and empty cells."""
    alive = values.index[values.fillna(0) != 0]
    return next(iter(values.index[marked & (values.index >= alive.max())]), None)


def as_prices(column: Column, remarks: Remarks) -> Column:
    """A price of 0 is missing, unless the asset never has another: then it is worthless."""
    values = column.values
    if (values < 0).any() or column.percent_signs:
        wrong = values.dropna() if column.percent_signs else values[values < 0]
        fix = "Give --kind returns or --kind percent if these are returns."
        if looks_like(column) == "prices":
            fix = (
                "A negative price comes from a faulty adjustment for dividends, or marks a "
                "midpoint. Correct those cells, or leave the column out of --columns."
            )
        raise InputError(
            f"{column.name} in {column.source} is {wrong.iloc[0]:g} on {wrong.index[0]:%Y-%m-%d}, "
            f"which is no price ({counted(len(wrong), 'such cell')} in all). {fix}"
        )
    lost = _total_loss(values == 0, values)
    values = values.loc[:lost]
    if zeros := int((missing := (values == 0) & (values.index != lost)).sum()):
        remarks.warn(f"{column.name} has a price of 0 in {zeros} of its rows, read as missing.")
    return replace(column, values=values.mask(missing))


def row_returns(column: Column, kind: str) -> pd.Series:
    """The log return up to each row, from prices or from log returns; -inf is a total loss."""
    with np.errstate(divide="ignore"):
        return np.log(column.values.dropna()).diff() if kind == "prices" else column.values


def period_returns(column: Column, kind: str, calendar: Calendar) -> np.ndarray:
    """The log return of each period, from prices or from log returns."""
    if kind == "prices":
        with np.errstate(divide="ignore", invalid="ignore"):
            returns = np.diff(np.log(calendar.last_values(column)), prepend=np.nan)
    else:
        returns = calendar.sums(column)
    if calendar.every == "day":
        returns[1:][np.diff(calendar.periods.asi8) > LONGEST_CLOSURE_DAYS] = np.nan
    return returns
