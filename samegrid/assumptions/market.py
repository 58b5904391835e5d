"""The market that the tables describe.

Figures are annual, and are taken as the model's rates as they stand::

    premium = arithmetic return - rate        arithmetic return = compound return + volatility² / 2
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from samegrid.assumptions import wording
from samegrid.assumptions.forecasts import Forecasts
from samegrid.assumptions.grid import name_key
from samegrid.assumptions.matrix import Matrix
from samegrid.assumptions.tables import Tables
from samegrid.errors import InputError, suggestion
from samegrid.files.remarks import Remarks, listing
from samegrid.model.correlation import correlation_of

# A bare figure above these is in percent.
_HIGHEST_RETURN, _HIGHEST_VOLATILITY = 0.6, 1.5


@dataclass(frozen=True, eq=False)
class Assumed:
    rate: float
    assets: list[str]
    premium: np.ndarray
    volatility: np.ndarray
    correlation: np.ndarray


def assumed_market(
    tables: Tables,
    assets: list[str] | None,
    rate: float | str | None,
    basis: str | None,
    remarks: Remarks,
) -> Assumed:
    """``rate`` is a number or the name of the cash row; by default such a row is sought."""
    returns = tables.returns
    cash = [name for name in returns.names if wording.CASH.fullmatch(name)]
    if rate is None and len(cash) > 1:
        raise InputError(f"{listing(cash)} all look like cash. Name one with --rate.")
    if rate is None and cash:
        rate = cash[0]
    if assets is None:
        assets = _usual_assets(tables, rate if isinstance(rate, str) else None, cash, remarks)
    if not assets:
        raise InputError(f"{returns.grid.sheet.source} leaves no asset besides cash.")
    volatility, correlation = _risk(tables, assets, remarks)
    figures = _decimals(returns, [*assets, rate] if isinstance(rate, str) else assets, remarks)
    expected, net = figures[: len(assets)], wording.NET_OF_CASH.search(returns.heading)
    if _basis(returns, basis, remarks) == "compound":
        expected = expected + volatility**2 / 2
    if isinstance(rate, str) and not net:
        remarks.note(f"The rate is the return of {rate}, which is taken as riskless.")
        rate = float(figures[-1])
    elif not isinstance(rate, float):
        total = "" if net else " and premia are total returns"
        remarks.warn(
            f"no --rate was given, and no row gives that of cash, so the rate is 0{total}."
        )
        rate = 0.0
    remarks.note(
        "They are premia already, so the rate is not taken off."
        if net
        else f"A premium is the arithmetic return less the rate, {rate:.2%}."
    )
    return Assumed(rate, assets, expected - (0 if net else rate), volatility, correlation)


def _usual_assets(tables: Tables, rate: str | None, cash: list[str], remarks: Remarks) -> list[str]:
    names = tables.returns.names
    if cash and not rate:
        remarks.note(f"Not assets, since --rate gives the return on cash: {listing(cash)}.")
    if others := [name for name in names if wording.NO_ASSET.fullmatch(name)]:
        remarks.note(f"Not assets, unless --columns names them: {listing(others)}.")
    if tables.matrix and (spare := _not_among(tables.matrix.names, names)):
        remarks.warn(f"in the matrix but with no expected return, so left out: {listing(spare)}.")
    return [name for name in names if name not in ("", *others, *([rate] if rate else cash))]


def _not_among(names: list[str], others: list[str]) -> list[str]:
    known = set(map(name_key, others))
    return [name for name in names if name_key(name) not in known]


def _positions(wanted: Sequence[str], names: list[str], where: str) -> list[int]:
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
            spare = _not_among(names, list(wanted)) or names
            raise InputError(
                f"{where} has no {name!r}. {suggestion(name, spare)} Spell each name alike in "
                "every table, or choose the assets with --columns."
            )
        positions += found
    return positions


def _decimals(forecasts: Forecasts, names: list[str], remarks: Remarks) -> np.ndarray:
    if wording.NOT_ANNUAL.search(forecasts.heading) and "annual" not in forecasts.heading.lower():
        raise InputError(f"{forecasts.description} is not annual. Give annual figures.")
    values, signs = forecasts.read(_positions(names, forecasts.names, forecasts.description))
    # The whole list shows its unit better than a few chosen rows do.
    largest = np.nanmax(np.abs(forecasts.grid.values[forecasts.rows, forecasts.column]))
    limit = _HIGHEST_VOLATILITY if forecasts.role == "volatility" else _HIGHEST_RETURN
    percent = not signs and largest > limit
    unit = "percent" if percent or signs else "decimals"
    remarks.note(f"Each {forecasts.role} is from {forecasts.description}, in {unit}.")
    return values / (100 if percent else 1)


def _basis(returns: Forecasts, given: str | None, remarks: Remarks) -> str:
    stated = wording.stated_basis(returns.heading) or wording.basis_in_notes(returns.grid)
    basis = given or stated
    if basis is None:
        raise InputError(
            f"{returns.description} does not say whether the returns are arithmetic (the average "
            "year) or compound (the growth rate, lower by half the variance). Give --expected "
            "arithmetic or --expected compound."
        )
    if stated and basis != stated:
        remarks.warn(f"--expected is {basis}, but the file says that the returns are {stated}.")
    added = "; half of each variance is added to make them arithmetic" * (basis == "compound")
    remarks.note(
        f"The returns are {basis}, as {'--expected' if given else 'the file'} says{added}."
    )
    return basis


def _risk(tables: Tables, assets: list[str], remarks: Remarks) -> tuple[np.ndarray, np.ndarray]:
    matrix, listed = tables.matrix, tables.volatilities
    if listed is None and (matrix is None or matrix.is_correlation):
        raise InputError(
            f"{tables.returns.grid.sheet.source} has expected returns but no volatilities. Add a "
            "column headed volatility and a matrix of correlations, or a matrix of covariances."
        )
    volatility = _decimals(listed, assets, remarks) if listed else None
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
        return _positions(assets, matrix.names, where)
    order = next((n for n in (returns.names, assets) if len(n) == len(matrix.rows)), None)
    if order is None or (order is assets and assets != [n for n in returns.names if n in assets]):
        raise InputError(f"{where} has {len(matrix.rows)} rows and no names. Name its rows.")
    remarks.warn(f"{where} has no names, so it is taken to be in the order {listing(order)}.")
    return _positions(assets, order, where)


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
