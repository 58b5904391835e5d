"""The riskless log return of each period, from a number or from a column in any usual unit."""

import re
from dataclasses import replace

import numpy as np

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.files.numerals import is_number
from samegrid.files.remarks import Remarks
from samegrid.history.kinds import looks_like
from samegrid.history.periods import Calendar, is_coarser, rows_per_year, spacing
from samegrid.history.table import Column, Table, look_up, unknown_column

UNITS = {
    "returns": "a decimal return per row",
    "percent": "a percent return per row",
    "annual": "an annual yield as a decimal",
    "annual-percent": "an annual yield in percent",
}
_RISKLESS_NAME = re.compile(r"rf|rfree|risk[ _-]?free([ _-]?rate)?", re.IGNORECASE)
_YIELD_NAME = re.compile(
    r"tbl|lty|aaa|baa|d?tb\d+(ms|wk)?|d?gs\d+(mo)?|dff|fedfunds|\^irx|sofr|sonia|estr|.*ibor.*"
    r"|.*(yield|annual|p\.a\.).*",
    re.IGNORECASE,
)
_HIGHEST_RATE = 0.3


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
    text = given.strip()
    rate = entries.number(text.removesuffix("%"), "--rate") / (100 if text.endswith("%") else 1)
    if abs(rate) > (1 if text.endswith("%") else _HIGHEST_RATE):
        raise InputError(f"--rate is an annual decimal, such as 0.04 or 4%; got {given}.")
    return rate


def column_rates(
    table: Table,
    name: str,
    unit: str | None,
    neighbours: str | None,
    calendar: Calendar,
    remarks: Remarks,
) -> np.ndarray:
    """``neighbours`` is the kind of the assets if they share the rate's table."""
    column = table.column(name)
    if column.values.isna().all():
        raise InputError(f"the rate {name} in {table.source} is empty. Give another --rate.")
    how = "as --rate-unit says"
    if unit is None:
        unit, certain = _detect_unit(table, column, neighbours)
        how = "detected; --rate-unit overrides it"
        if not certain:
            remarks.warn(
                f"{name} is taken to be {UNITS[unit]}, which makes it "
                f"{_yearly(column, unit):.2%} a year on average. If not, give --rate-unit."
            )
    remarks.note(f"The rate is {name} of {table.source}, read as {UNITS[unit]}: {how}.")
    simple = column.values / _divisor(column, unit)
    if simple.min() <= -1:
        raise InputError(f"{name} falls to {column.values.min():g}. Check it and --rate-unit.")
    logs = replace(column, values=np.log1p(simple))
    coarser = is_coarser(spacing(column), calendar.every)
    if unit in ("returns", "percent"):
        return calendar.spread(logs) if coarser else calendar.sums(logs)
    if coarser:
        return calendar.spread(logs) / rows_per_year(column)
    # A period earns the yield quoted as it begins; the first has only its own quote.
    quoted = calendar.last_values(logs)
    earned = np.append(np.nan, quoted[:-1])
    first = np.isfinite(quoted).argmax()
    earned[first] = quoted[first]
    return earned / calendar.per_year


def _divisor(column: Column, unit: str) -> int:
    return 100 if unit.endswith("percent") and not column.percent_signs else 1


def _yearly(column: Column, unit: str) -> float:
    rows = 1 if unit.startswith("annual") else rows_per_year(column)
    return float(column.values.mean()) * rows / _divisor(column, unit)


def _detect_unit(table: Table, column: Column, neighbours: str | None) -> tuple[str, bool]:
    """The unit, and whether it is certain rather than likely."""
    if column.name.upper() == "RF" and (market := table.find("Mkt-RF")):
        kind = looks_like(table.column(market))
        if kind in ("returns", "percent"):
            return kind, True
    yearly = {unit: _yearly(column, unit) for unit in UNITS}
    if column.percent_signs:
        del yearly["percent"], yearly["annual-percent"]
    if not column.values.abs().max():
        return "returns", True
    if _YIELD_NAME.fullmatch(column.name):
        percent = column.values.abs().max() > _HIGHEST_RATE and not column.percent_signs
        return "annual-percent" if percent else "annual", percent or table.find("D12") is not None
    usual = "returns" if _RISKLESS_NAME.fullmatch(column.name) else None
    likely = neighbours if neighbours in yearly else usual
    if likely and -0.01 < yearly[likely] < 0.1:
        return likely, column.name == "Rfree" and likely == "returns"
    plausible = [unit for unit, rate in yearly.items() if 0.001 < abs(rate) < 0.2]
    if len(plausible) == 1:
        return plausible[0], False
    choices = "; ".join(f"{unit} makes it {rate:.2%} a year" for unit, rate in yearly.items())
    raise InputError(
        f"the unit of the rate {column.name} in {column.source} is not plain. Give --rate-unit: "
        f"{choices}."
    )
