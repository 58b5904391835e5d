"""The riskless log return of each period, from a number or from a column in any usual unit."""

import re
from dataclasses import replace

import numpy as np

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.files.numerals import is_number
from samegrid.files.remarks import Remarks
from samegrid.history.assets import Assets
from samegrid.history.kinds import as_prices, looks_like, period_returns
from samegrid.history.periods import Calendar, is_coarser, rows_per_year, spacing
from samegrid.history.request import FitRequest
from samegrid.history.series import Column
from samegrid.history.table import Table, look_up, unknown_column
from samegrid.history.timing import is_dated_at_start, known_values

UNITS = {
    "returns": "a decimal return per row",
    "percent": "a percent return per row",
    "annual": "an annual yield as a decimal",
    "annual-percent": "an annual yield in percent",
    "prices": "the prices of a bill index or fund",
}
_RISKLESS_NAME = re.compile(r"rf|rfree|risk[ _-]?free([ _-]?rate)?", re.IGNORECASE)
# Their publishers quote these in percent, however near zero they are.
_PERCENT_YIELD_NAME = re.compile(
    r"[dw]?tb\d+(ms|m|wk|yr)?|[dw]?gs\d+(mo?)?|dff|effr|fedfunds|ir(3tib|stci)\w+|\^?irx", re.I
)
_YIELD_NAME = re.compile(
    r"tbl|lty|aaa|baa|sofr|sonia|estr|eonia|.*(ibor|yield|annual|p\.a\.).*", re.IGNORECASE
)
_HIGHEST_RATE = 0.3
_HIGHEST_BILL_VOLATILITY = 0.03


def find_rate(given: str | float | None, tables: list[Table]) -> tuple[Table, str] | float | None:
    """The rate's column or its annual value. Unasked, a column such as RF is taken."""
    if given is None:
        named = [(t, name) for t in tables for name in t.names if _RISKLESS_NAME.fullmatch(name)]
        return named[0] if named else None
    if isinstance(given, str) and (found := look_up(given, tables)):
        return found
    given = str(given)
    if not is_number(given):
        raise unknown_column("--rate", given, tables)
    return annual_rate(given)


def annual_rate(given: str) -> float:
    text = given.strip()
    rate = entries.number(text.removesuffix("%"), "--rate") / (100 if text.endswith("%") else 1)
    if abs(rate) > (1 if text.endswith("%") else _HIGHEST_RATE):
        raise InputError(f"--rate is an annual decimal, such as 0.04 or 4%; got {given}.")
    return rate


def column_rates(
    table: Table, name: str, assets: Assets, request: FitRequest, remarks: Remarks
) -> np.ndarray:
    unit, calendar = request.rate_unit, assets.calendar
    column = table.column(name)
    if column.values.isna().all():
        raise InputError(f"the rate {name} in {column.source} is empty. Give another --rate.")
    how = "as --rate-unit says"
    if unit is None:
        unit, certain = detect_unit(table, column, assets.kinds.get(column.source))
        how = "detected; --rate-unit overrides it"
        if not certain:
            remarks.warn(
                f"{name} is taken to be {UNITS[unit]}, which makes it "
                f"{yearly_mean(column, unit):.2%} a year on average. If not, give --rate-unit."
            )
    remarks.note(f"The rate is {name} of {column.source}, read as {UNITS[unit]}: {how}.")
    if unit == "prices":
        return _index_rates(as_prices(column, remarks), calendar, remarks)
    logs = _in_logs(column, unit)
    coarser = is_coarser(spacing(column), calendar.every)
    if unit in ("returns", "percent"):
        return calendar.spread(logs) if coarser else calendar.sums(logs)
    if assets.dated_at_start and not request.asset_dates:
        when = (
            "on the row of the same date" if is_dated_at_start(column) else "by the date as written"
        )
        remarks.note(f"A return earns the yield quoted {when} as it starts; see --asset-dates.")
    quoted = quoted_yields(column, unit, assets, request)
    earned = np.append(np.nan, quoted[:-1])
    # The period in which the quotes begin has only the first of them.
    first = np.isfinite(calendar.spread(logs)) if coarser else np.isfinite(quoted)
    begins = first & (np.cumsum(np.isfinite(earned)) == 0)
    return np.where(begins, logs.values.dropna().iloc[0] if coarser else quoted, earned) / (
        calendar.per_year
    )


def quoted_yields(column: Column, unit: str, assets: Assets, request: FitRequest) -> np.ndarray:
    """The annual log yield that is known at each period's end."""
    # Nothing shows how a yield's dates are meant, so two series dated alike are paired by date.
    alike = is_dated_at_start(column) and assets.dated_at_start
    prices = assets.price_dates[request.asset_dates or ("start" if alike else "exact")]
    reading = request.predictor_dates or "start"
    return known_values(_in_logs(column, unit), prices, assets.calendar.every, reading)


def _in_logs(column: Column, unit: str) -> Column:
    simple = column.values / _divisor(column, unit)
    if simple.min() <= -1:
        raise InputError(
            f"{column.name} falls to {column.values.min():g}. Check it and --rate-unit."
        )
    return replace(column, values=np.log1p(simple))


def _index_rates(prices: Column, calendar: Calendar, remarks: Remarks) -> np.ndarray:
    prices = replace(prices, values=prices.values.where(prices.values > 0))
    moves = np.log(prices.values.dropna()).diff().dropna()
    volatility = moves.std() * np.sqrt(rows_per_year(prices))
    if volatility > _HIGHEST_BILL_VOLATILITY:
        remarks.warn(
            f"the rate {prices.name} has a volatility of {volatility:.1%}, too much for bills. "
            "Check --rate and --rate-unit."
        )
    elif abs(moves.sum()) < 0.1 * moves.abs().sum() or not moves.any():
        remarks.warn(
            f"the price of {prices.name} hardly grows. If the fund pays its interest out, the rate "
            "is too low: use its adjusted close or a total return index."
        )
    if is_coarser(spacing(prices), calendar.every):
        return calendar.spread(replace(prices, values=moves))
    return period_returns(prices, "prices", calendar)


def _divisor(column: Column, unit: str) -> int:
    return 100 if unit.endswith("percent") and not column.percent_signs else 1


def yearly_mean(column: Column, unit: str) -> float:
    rows = 1 if unit.startswith("annual") else rows_per_year(column)
    return float(column.values.mean()) * rows / _divisor(column, unit)


def detect_unit(table: Table, column: Column, neighbours: str | None) -> tuple[str, bool]:
    """The unit, and whether it is certain rather than likely.

    ``neighbours`` is the kind of the assets if they share the rate's table.
    """
    if column.name.upper() == "RF" and (market := table.find("Mkt-RF")):
        kind = looks_like(table.column(market))
        if kind in ("returns", "percent"):
            return kind, True
    if _is_bill_index(column):
        return "prices", True
    yearly = {unit: yearly_mean(column, unit) for unit in UNITS if unit != "prices"}
    if column.percent_signs:
        del yearly["percent"], yearly["annual-percent"]
    if not column.values.abs().max():
        return "returns", True
    names = column.name, table[column.name].label.owner
    if any(map(_PERCENT_YIELD_NAME.fullmatch, names)) and not _has_decimal_digits(column):
        return "annual-percent", True
    if _has_percent_digits(column):
        del yearly["returns"], yearly["annual"]
    if _YIELD_NAME.fullmatch(column.name) or _PERCENT_YIELD_NAME.fullmatch(column.name):
        percent = column.values.abs().max() > _HIGHEST_RATE and not column.percent_signs
        if not percent and "annual" not in yearly:
            return "annual-percent", False
        return "annual-percent" if percent else "annual", percent or table.find("D12") is not None
    usual = "returns" if _RISKLESS_NAME.fullmatch(column.name) else None
    likely = neighbours if neighbours in yearly else usual
    if likely and -0.01 < yearly[likely] < 0.1:
        # Only over decades is a yield of next to nothing no rival reading.
        decades = column.values.count() >= 20 * rows_per_year(column)
        plain = decades and {r for r in yearly.values() if 0.005 < r < 0.2} == {yearly[likely]}
        return likely, plain or (column.name == "Rfree" and likely == "returns")
    plausible = [unit for unit, rate in yearly.items() if 0.001 < abs(rate) < 0.2]
    if "annual" not in yearly and abs(yearly["percent"]) < 0.03:
        plausible = []  # Near zero, a yield and a month's return look alike.
    if len(plausible) == 1:
        return plausible[0], False
    choices = "; ".join(f"{unit} makes it {rate:.2%} a year" for unit, rate in yearly.items())
    raise InputError(
        f"the unit of the rate {column.name} in {column.source} is not plain. Give --rate-unit: "
        f"{choices}."
    )


def _is_bill_index(column: Column) -> bool:
    """Too high for a yield and steady; or, from a base such as 1, growing as interest does."""
    values = column.values.dropna()
    if column.percent_signs or len(values) < 6 or values.min() < 0.5:
        return False
    moves, rows = np.log(values).diff().dropna(), rows_per_year(column)
    volatility, growth = moves.std() * np.sqrt(rows), moves.mean() * rows
    if values.min() > 100 * _HIGHEST_RATE:
        return bool(volatility < 2 * _HIGHEST_BILL_VOLATILITY)
    accrues = (moves > 0).mean() > 0.4 and moves.sum() > 0.8 * moves.abs().sum()
    return bool(accrues and volatility < 0.015 and growth < 0.2)


def _has_percent_digits(column: Column) -> bool:
    """As decimals, figures such as 0.13, 0.09 and 0.02 would move by whole points in every row."""
    values = column.values.dropna()
    moves = values.diff().abs()
    return not column.percent_signs and (moves > 0).sum() > 3 and moves[moves > 0].median() > 0.0095


def _has_decimal_digits(column: Column) -> bool:
    """Whether someone has already divided a published yield by 100."""
    values = column.values.dropna()
    long = not np.allclose(values, values.round(3), rtol=0, atol=1e-7)
    small = values.abs().max() <= _HIGHEST_RATE and not _has_percent_digits(column)
    return column.percent_signs or (small and long)
