"""The market that the tables describe.

Figures are annual, and are taken as the model's rates as they stand::

    premium = arithmetic return - rate        arithmetic return = compound return + volatility² / 2
"""

from dataclasses import dataclass

import numpy as np

from samegrid.assumptions import wording
from samegrid.assumptions.figures import annual_decimals, not_among, read_risk
from samegrid.assumptions.forecasts import Forecasts
from samegrid.assumptions.tables import AssumptionTables
from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, listing


@dataclass(frozen=True, eq=False)
class AssumedMarket:
    rate: float
    assets: list[str]
    premium: np.ndarray
    volatility: np.ndarray
    correlation: np.ndarray


def assumed_market(
    tables: AssumptionTables,
    assets: list[str] | None,
    rate: float | str | None,
    basis: str | None,
    remarks: Remarks,
) -> AssumedMarket:
    """``rate`` is a number or the name of the cash row; by default such a row is sought."""
    returns = tables.returns
    cash = [name for name in returns.names if wording.CASH.fullmatch(name)]
    if rate is None and len(cash) > 1:
        raise InputError(f"{listing(cash)} all look like cash. Name one with --rate.")
    if rate is None and cash:
        rate = cash[0]
    if rate is None and (rate := tables.stated_rate) is not None:
        remarks.note("The rate is the one that the file states; --rate overrides it.")
    if assets is None:
        assets = _usual_assets(tables, rate if isinstance(rate, str) else None, cash, remarks)
    if not assets:
        raise InputError(f"{returns.grid.sheet.source} leaves no asset besides cash.")
    volatility, correlation = read_risk(tables, assets, remarks)
    figures = annual_decimals(
        returns, [*assets, rate] if isinstance(rate, str) else assets, remarks
    )
    expected, net = figures[: len(assets)], wording.NET_OF_CASH.search(returns.heading)
    if _basis(returns, basis, remarks) == "compound":
        expected = expected + volatility**2 / 2
    if isinstance(rate, str) and not net:
        remarks.note(f"The rate is the return of {rate}, which is taken as riskless.")
        rate = float(figures[-1])
    elif not isinstance(rate, float):
        total = "" if net else " and premia are total returns"
        remarks.warn(
            f"no --rate was given, and none was found in the file, so the rate is 0{total}."
        )
        rate = 0.0
    remarks.note(
        "They are premia already, so the rate is not taken off."
        if net
        else f"A premium is the arithmetic return less the rate, {rate:.2%}."
    )
    return AssumedMarket(rate, assets, expected - (0 if net else rate), volatility, correlation)


def _usual_assets(
    tables: AssumptionTables, rate: str | None, cash: list[str], remarks: Remarks
) -> list[str]:
    names = tables.returns.names
    if cash and not rate:
        remarks.note(f"Not assets, since --rate gives the return on cash: {listing(cash)}.")
    if others := [name for name in names if wording.NO_ASSET.fullmatch(name)]:
        remarks.note(f"Not assets, unless --columns names them: {listing(others)}.")
    if tables.matrix and (spare := not_among(tables.matrix.names, names)):
        remarks.warn(f"in the matrix but with no expected return, so left out: {listing(spare)}.")
    return [name for name in names if name not in ("", *others, *([rate] if rate else cash))]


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
