"""What cash earns under ``--inflation`` and ``--moving-rate``.

Inflation cancels in a return over cash, so real terms change the rate alone.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks
from samegrid.history.assets import Assets
from samegrid.history.periods import is_coarser, spacing
from samegrid.history.predictors import Predictor
from samegrid.history.rates import UNITS, column_rates, detect_unit, quoted_yields, yearly_mean
from samegrid.history.request import FitRequest
from samegrid.history.series import Column
from samegrid.history.table import Table, look_up, unknown_column

SHORT_RATE = Predictor("short_rate", (), False)
_UNITS = {unit: text.replace("yield", "rate") for unit, text in UNITS.items()}
_UNITS["prices"] = "a price index"
_USUAL_INFLATION, _HIGHEST_INFLATION = (0.005, 0.15), 1.0  # on average, a year
_PERSISTENT = 0.85  # a rate over the past year has a higher autocorrelation


def find_inflation(request: FitRequest, tables: list[Table]) -> tuple[Table, str] | None:
    if request.inflation is None:
        if request.inflation_unit:
            raise InputError("--inflation-unit is for the column that --inflation names.")
        return None
    if found := look_up(request.inflation, tables):
        return found
    raise unknown_column("--inflation", request.inflation, tables)


def log_inflation(
    found: tuple[Table, str] | None, assets: Assets, request: FitRequest, remarks: Remarks
) -> np.ndarray:
    """In each period of the calendar; 0 without ``--inflation``."""
    if found is None:
        return np.zeros(len(assets.calendar.periods))
    column = found[0].column(found[1])
    if column.values.count() < 3:
        raise InputError(f"--inflation {column.name} in {column.source} has too few figures.")
    unit = request.inflation_unit or _inflation_unit(column, remarks)
    try:
        logs = column_rates(*found, assets, replace(request, rate_unit=unit), Remarks())
    except InputError as error:
        raise InputError(str(error).replace("--rate", "--inflation")) from None
    mean = pd.Series(logs).mean() * assets.calendar.per_year
    if abs(mean) > _HIGHEST_INFLATION:
        raise InputError(
            f"read as {_UNITS[unit]}, {column.name} makes inflation {mean:.0%} a year. Check "
            "--inflation and --inflation-unit."
        )
    remarks.note(
        f"Figures are in real terms. Inflation is {column.name} of {column.source}, read as "
        f"{_UNITS[unit]}; --inflation-unit overrides it."
    )
    return logs


def short_rates(
    rate: tuple[Table, str] | float | None,
    nominal: np.ndarray,
    price_level: tuple[Table, str] | None,
    inflation: np.ndarray,
    assets: Assets,
    request: FitRequest,
) -> np.ndarray:
    """At each period's end: the coming period's annual rate, less the past year's inflation."""
    per_year, every = assets.calendar.per_year, assets.calendar.every
    coming = np.append(nominal[1:], np.nan) * per_year
    if isinstance(rate, tuple):
        column = rate[0].column(rate[1])
        unit = request.rate_unit or detect_unit(rate[0], column, assets.kinds.get(column.source))[0]
        if unit.startswith("annual"):
            coming = quoted_yields(column, unit, assets, request)
        # Up to a month, what a bill earns is taken to be known when it is bought.
        elif is_coarser(spacing(column), "month"):
            raise InputError(
                f"what {column.name} earns over a {spacing(column)} is not known as it starts, so "
                "--moving-rate would look ahead. Give --rate a column of yields."
            )
        elif is_coarser(every, "month"):
            raise InputError(
                f"what {column.name} earns over a {every} is not known as it starts, so "
                "--moving-rate would look ahead. Give --rate a column of yields, or omit --every."
            )
    if not (request.inflation or pd.Series(nominal).std() > 1e-12):
        raise InputError("--moving-rate needs a column of rates that change. Name it with --rate.")
    if price_level is None:
        return coming
    past = pd.Series(inflation).rolling(per_year).sum()
    # A longer period's inflation is spread over it, and is known only once it has ended.
    if is_coarser(native := spacing(price_level[0].column(price_level[1])), every):
        ends = assets.calendar.closes(native)
        past = past.where(ends).groupby(ends.cumsum()).ffill()
    return coming - past.to_numpy()


def _inflation_unit(column: Column, remarks: Remarks) -> str:
    values = column.values.dropna()
    if values.min() > 0 and not column.percent_signs:
        moves = np.log(values).diff().dropna()
        if moves.sum() > 0.5 * moves.abs().sum() > 0 or values.min() > 20:
            return "prices"
    units = [u for u in UNITS if u != "prices" and not (column.percent_signs and "percent" in u)]
    yearly = {unit: yearly_mean(column, unit) for unit in units}
    usual = [unit for unit in units if _USUAL_INFLATION[0] < yearly[unit] < _USUAL_INFLATION[1]]
    telling = spacing(column) != "year" and values.nunique() > 3
    annual = telling and values.autocorr() > _PERSISTENT
    if len(fitting := [unit for unit in usual if unit.startswith("annual") == annual]) == 1:
        usual = fitting
    if len(usual) != 1:
        choices = "; ".join(f"{unit} makes it {rate:.2%} a year" for unit, rate in yearly.items())
        raise InputError(
            f"the unit of {column.name} in {column.source} is not plain. Give --inflation-unit: "
            f"prices for an index; {choices}."
        )
    if telling and not fitting:
        remarks.warn(
            f"{column.name} is taken to be {_UNITS[usual[0]]}, which makes inflation "
            f"{yearly[usual[0]]:.2%} a year on average. If not, give --inflation-unit."
        )
    return usual[0]
