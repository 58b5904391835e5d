"""Which columns are the assets, and their log returns period by period."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, counted, listing
from samegrid.history import kinds
from samegrid.history.headers import is_adjusted
from samegrid.history.periods import PER_YEAR, Calendar, rows_per_year, spacing
from samegrid.history.request import FitRequest, Names
from samegrid.history.table import Column, Table, unknown_column
from samegrid.model.market_file import MAX_ASSETS

_EXCESS_NAME = re.compile(r".*[-_ ]rf|mktrf", re.IGNORECASE)
_LONG_SHORT_FACTORS = {"smb", "hml", "rmw", "cma", "mom", "umd", "wml", "st_rev", "lt_rev"}


@dataclass(frozen=True, eq=False)
class Assets:
    """``returns`` is (periods, assets), NaN where unknown; ``excess`` ones are net of the rate."""

    names: list[str]
    kind: str
    calendar: Calendar
    returns: np.ndarray
    excess: np.ndarray


def read_assets(table: Table, request: FitRequest, taken: set[str], remarks: Remarks) -> Assets:
    """The columns asked for, or all but those ``taken`` by the rate and the predictors."""
    names = _choose(table, request.columns, taken, remarks)
    columns = [table.column(name) for name in names]
    if request.columns is None and not table.quotes:
        kinds.refuse_daily_ranges(columns)
    closes = bool(table.quotes) and all(name in table.quotes for name in names)
    if closes and request.kind is None and all((c.values.dropna() >= 0).all() for c in columns):
        kind = "prices"
        remarks.note("The assets are read as prices: detected; --kind overrides it.")
    else:
        kind = kinds.settle_kind(columns, request.kind, remarks)
    _note_quotes(table, names, remarks)
    if kind == "prices":
        columns = [kinds.as_prices(column, remarks) for column in columns]
    else:
        columns = [kinds.as_log_returns(column, kind) for column in columns]
    calendar = _calendar(columns, kind, request.every, remarks)
    returns = np.column_stack([kinds.period_returns(c, kind, calendar) for c in columns])
    excess = _excess(table, names, kind, request.excess, remarks)
    return Assets(names, kind, calendar, returns, np.isin(names, excess))


def _named(table: Table, text: Names, flag: str) -> list[str]:
    """The columns in a comma-separated list, whose names may hold commas themselves."""
    pieces, names = text.split(",") if isinstance(text, str) else list(text), []
    while pieces:
        for count in range(min(len(pieces), 4), 0, -1):
            if name := table.find(",".join(pieces[:count])):
                break
        if name in names:
            raise InputError(f"{flag} names {name!r} twice. Keep one.")
        if name:
            names.append(name)
        elif pieces[0].strip():
            raise unknown_column(flag, pieces[0].strip(), [table])
        pieces = pieces[count:]
    return names


def _choose(table: Table, given: Names | None, taken: set[str], remarks: Remarks) -> list[str]:
    if given is not None:
        names = _named(table, given, "--columns")
    else:
        offered = [name for name in table.assets if name not in taken]
        names = [name for name in offered if table.holds_figures(name)]
        if unusable := [name for name in offered if name not in names]:
            remarks.warn(f"columns with no figures are left out: {listing(unusable)}.")
        if others := [name for name in table.assets if name not in offered]:
            remarks.note(f"Not assets, since the rate or a predictor uses them: {listing(others)}.")
    if not names:
        raise InputError(f"{table.source} leaves no asset to fit. Name them with --columns.")
    if len(names) > MAX_ASSETS:
        raise InputError(
            f"{table.source} has {len(names)} assets; the limit is {MAX_ASSETS}. Choose some with "
            "--columns."
        )
    return names


def _note_quotes(table: Table, names: list[str], remarks: Remarks) -> None:
    if used := [table.quotes[name] for name in names if name in table.quotes]:
        caveat = (
            "" if all(map(is_adjusted, used)) else " Dividends count only if these include them."
        )
        remarks.note(f"Prices are the closes in {listing(list(dict.fromkeys(used)), 3)}.{caveat}")


def _calendar(columns: list[Column], kind: str, every: str | None, remarks: Remarks) -> Calendar:
    native = min((spacing(column) for column in columns), key=PER_YEAR.__getitem__)
    every = every or min(native, "month", key=PER_YEAR.__getitem__)
    present = pd.concat([column.values for column in columns], axis=1, sort=True).notna()
    listed = present.cummax() & present[::-1].cummax()[::-1]
    traded = present.any(axis=1)
    if len(blank := present.index[~traded]):
        remarks.note(
            f"Left out of {columns[0].source}: {counted(len(blank), 'row')} with no figure for any "
            f"asset, from {blank[0]:%Y-%m-%d} to {blank[-1]:%Y-%m-%d}."
        )
    gaps = (listed & ~present).any(axis=1) & traded
    if native == "day" and gaps.any():
        if kind == "prices":
            effect = "the next return spans them" if every == "day" else "the last price stands"
            remarks.note(f"On {gaps.sum()} days some assets have no price; {effect}.")
            traded &= ~gaps | (every != "day")
        elif every != "day":
            remarks.warn(
                f"on {gaps.sum()} days some assets have no return. A few empty cells in a {every} "
                "are taken as holidays; otherwise it is left out."
            )
    if native != every:
        how = "the last price of each" if kind == "prices" else "returns compounded over each"
        remarks.note(f"Rows are a {native} apart; the fit uses {how} {every}.")
    per_year = min(map(rows_per_year, columns)) if every == "day" else PER_YEAR[every]
    dates = pd.DatetimeIndex(present.index[traded if traded.any() else ~traded])
    return Calendar.covering(dates, every, per_year)


def _excess(
    table: Table, names: list[str], kind: str, given: Names | None, remarks: Remarks
) -> list[str]:
    if given is not None:
        whole = {"none": [], "all": names}
        excess = (
            whole[given]
            if isinstance(given, str) and given in whole
            else _named(table, given, "--excess")
        )
    elif kind == "prices":
        excess = []
    else:
        factors = _LONG_SHORT_FACTORS
        if not (table.find("Mkt-RF") or {name.lower() for name in table.names} <= factors | {"rf"}):
            factors = set()
        excess = [n for n in names if _EXCESS_NAME.fullmatch(n) or n.lower() in factors]
    if excess:
        remarks.note(
            f"Read as excess returns, to which the rate is added back: {listing(excess)}. "
            "--excess overrides it."
        )
    return excess
