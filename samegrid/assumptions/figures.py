"""The chosen assets' figures, looked up by name in each table and brought to decimals."""

from collections.abc import Sequence

import numpy as np

from samegrid.assumptions import wording
from samegrid.assumptions.forecasts import Forecasts
from samegrid.assumptions.matrix import Matrix
from samegrid.assumptions.tables import AssumptionTables
from samegrid.errors import InputError, suggestion
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheets import name_key
from samegrid.model.correlation import correlation_of

# A bare figure above these is in percent.
_HIGHEST_RETURN, _HIGHEST_VOLATILITY = 0.6, 1.5


def not_among(names: list[str], others: list[str]) -> list[str]:
    known = set(map(name_key, others))
    return [name for name in names if name_key(name) not in known]


def name_positions(wanted: Sequence[str], names: list[str], where: str) -> list[int]:
    """Where each wanted name stands. An exact spelling comes first."""
    by_spelling: dict[tuple[bool, str], list[int]] = {}
    for index, name in enumerate(names):
        for spelling in ((True, name), (False, name_key(name))):
            by_spelling.setdefault(spelling, []).append(index)
    positions = []
    for name in wanted:
        found = by_spelling.get((True, name)) or by_spelling.get((False, name_key(name)), [])
        if len(found) > 1:
            raise InputError(f"{where} names {name!r} twice. Keep one.")
        if not found:
            spare = not_among(names, list(wanted)) or names
            raise InputError(
                f"{where} has no {name!r}. {suggestion(name, spare)} Spell each name alike in "
                "every table, or choose the assets with --columns."
            )
        positions += found
    return positions


def annual_decimals(forecasts: Forecasts, names: list[str], remarks: Remarks) -> np.ndarray:
    if wording.NOT_ANNUAL.search(forecasts.heading) and "annual" not in forecasts.heading.lower():
        raise InputError(f"{forecasts.description} is not annual. Give annual figures.")
    values, signs = forecasts.read(name_positions(names, forecasts.names, forecasts.description))
    # The whole list shows its unit better than a few chosen rows do.
    largest = np.nanmax(np.abs(forecasts.grid.values[forecasts.rows, forecasts.column]))
    limit = _HIGHEST_VOLATILITY if forecasts.role == "volatility" else _HIGHEST_RETURN
    percent = not signs and largest > limit
    unit = "percent" if percent or signs else "decimals"
    remarks.note(f"Each {forecasts.role} is from {forecasts.description}, in {unit}.")
    return values / (100 if percent else 1)


def read_risk(
    tables: AssumptionTables, assets: list[str], remarks: Remarks
) -> tuple[np.ndarray, np.ndarray]:
    matrix, listed = tables.matrix, tables.volatilities
    if listed is None and (matrix is None or matrix.is_correlation):
        raise InputError(
            f"{tables.returns.grid.sheet.source} has expected returns but no volatilities. Add a "
            "column headed volatility and a matrix of correlations, or a matrix of covariances."
        )
    volatility = annual_decimals(listed, assets, remarks) if listed else None
    if matrix is None:
        if volatility is None or len(assets) > 1:
            raise InputError(
                "no matrix of correlations or covariances was found. Add one as another sheet or "
                "FILE, with the assets' names along its side and top."
            )
        return volatility, np.eye(1)
    figures = matrix.read(_matrix_positions(matrix, tables.returns, assets, remarks), assets)
    kind = "correlations" if matrix.is_correlation else "covariances"
    remarks.note(f"The {kind} start at {matrix.grid.sheet.place(min(matrix.rows))}.")
    if matrix.is_correlation and volatility is not None:
        return volatility, figures
    for index in np.flatnonzero(figures.diagonal() <= 0)[:1]:
        raise InputError(f"{assets[index]} has no variance. If it is cash, name it with --rate.")
    implied = np.sqrt(figures.diagonal())
    return _volatility(implied, volatility, assets, remarks), correlation_of(figures)


def _matrix_positions(
    matrix: Matrix, returns: Forecasts, assets: list[str], remarks: Remarks
) -> list[int]:
    where = f"the matrix in {matrix.grid.sheet.source}"
    if matrix.names:
        return name_positions(assets, matrix.names, where)
    order = next((n for n in (returns.names, assets) if len(n) == len(matrix.rows)), None)
    if order is None or (order is assets and assets != [n for n in returns.names if n in assets]):
        raise InputError(f"{where} has {len(matrix.rows)} rows and no names. Name its rows.")
    remarks.warn(f"{where} has no names, so it is taken to be in the order {listing(order)}.")
    return name_positions(assets, order, where)


def _volatility(
    implied: np.ndarray, listed: np.ndarray | None, assets: list[str], remarks: Remarks
) -> np.ndarray:
    """From the roots of a covariance's diagonal, which may be in percent or percent squared."""
    if listed is None:
        if 1 < implied.max() < 4:
            raise InputError(
                f"the largest variance is {implied.max() ** 2:g}, which is plainly neither a "
                "decimal nor percent squared. Write decimals, or add a column headed volatility."
            )
        if implied.max() > 1:
            remarks.note("The covariances are read as percent squared.")
        return implied / (100 if implied.max() > 1 else 1)
    scaled = min(
        (implied / s for s in (1, 10, 100)), key=lambda v: abs(np.log(v.sum() / listed.sum()))
    )
    if unlike := [
        name for name, a, b in zip(assets, scaled, listed, strict=True) if abs(a - b) > 0.05 * b
    ]:
        remarks.warn(
            f"the covariances imply other volatilities than those listed for {listing(unlike)}. "
            "The listed ones are used, with the matrix's correlations."
        )
    return listed
