"""Which lists and which matrix of the files belong together."""

from dataclasses import dataclass

import numpy as np

from samegrid.assumptions.forecasts import RETURN, VOLATILITY, Forecasts, find_forecasts
from samegrid.assumptions.grid import MAX_SIDE, Grid
from samegrid.assumptions.matrix import Matrix, find_matrices
from samegrid.assumptions.wording import rate_in_notes, stated_basis
from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheets import Sheet, name_key


@dataclass(frozen=True, eq=False)
class AssumptionTables:
    """The lists and the matrix that describe one market.

    A covariance needs no ``volatilities``, and a lone asset no ``matrix``.
    """

    returns: Forecasts
    volatilities: Forecasts | None
    matrix: Matrix | None
    stated_rate: float | None


def find_tables(
    sheets: list[Sheet],
    decimal: str | None,
    basis: str | None,
    heading: str | None,
    sheet: Sheet | None,
    remarks: Remarks,
) -> AssumptionTables | None:
    """``basis``, ``heading`` and ``sheet`` choose among the lists; ``None`` if there is none."""
    grids = [Grid.of(sheet, decimal) for sheet in sheets if 0 < max(sheet.cells.shape) <= MAX_SIDE]
    matrices = [matrix for grid in grids for matrix in find_matrices(grid)]
    # A few equal figures in a list pass for a small matrix.
    largest = max((len(matrix.rows) for matrix in matrices), default=0)
    matrices = [matrix for matrix in matrices if len(matrix.rows) > min(2, largest - 1)]
    lists = [found for grid in grids for found in _lists(grid, matrices)]
    returns = [found for found in lists if found.role == RETURN]
    if not returns:
        if not any(len(matrix.names) > 2 or matrix.is_correlation for matrix in matrices):
            return None
        raise InputError(
            f"{matrices[0].grid.sheet.source} holds a matrix, but no expected returns were found. "
            "Give a table too, with each asset's name and columns headed expected return and "
            "volatility."
        )
    sources = list(dict.fromkeys(found.grid.sheet.source for found in returns))
    if sheet and sheet.source not in sources:
        raise InputError(f"--table: {sheet.source} has no expected returns; {listing(sources)} do.")
    returns = [found for found in returns if not sheet or found.grid.sheet.source == sheet.source]
    chosen = _one(_best_named(_headed(returns, heading), matrices), basis)
    if sources[1:]:
        remarks.note(f"There are expected returns in {listing(sources)}; --table chooses.")
    risks = [found for found in lists if found.role == VOLATILITY]
    risks = [found for found in risks if _shared(found.names, chosen.names)]
    alongside = [
        found for found in risks if (found.grid, found.names) == (chosen.grid, chosen.names)
    ]
    risk = _one(_headed(alongside or risks, heading), None) if risks else None
    rates = [rate for grid in grids if (rate := rate_in_notes(grid)) is not None]
    matrix = _matrix_for(chosen, risk is not None, matrices, remarks)
    return AssumptionTables(chosen, risk, matrix, rates[0] if len(set(rates)) == 1 else None)


def _lists(grid: Grid, matrices: list[Matrix]) -> list[Forecasts]:
    in_matrix = np.zeros(grid.values.shape, dtype=bool)
    for matrix in matrices:
        if matrix.grid is grid and (len(matrix.rows) > 2 or _is_plain(matrix)):
            in_matrix[np.ix_(matrix.rows, matrix.columns)] = True
    return find_forecasts(grid, in_matrix) + find_forecasts(grid.transposed(), in_matrix.T)


def _is_plain(matrix: Matrix) -> bool:
    above = [matrix.grid.text(max(matrix.rows[0] - 1, 0), column) for column in matrix.columns]
    return matrix.is_correlation or _shared(above, matrix.names) > 1


def _shared(names: list[str], others: list[str]) -> int:
    return len(set(map(name_key, names)) & set(map(name_key, others)) - {""})


def _best_named(lists: list[Forecasts], matrices: list[Matrix]) -> list[Forecasts]:
    """Those that share most names with a matrix, or failing that the longest."""

    def score(found: Forecasts) -> tuple[int, bool]:
        shared = max((_shared(found.names, matrix.names) for matrix in matrices), default=0)
        return shared, len(found.names) >= max(len(other.names) for other in lists) - 2

    scores = [score(found) for found in lists]
    return [found for found, own in zip(lists, scores, strict=True) if own == max(scores)]


def _headed(lists: list[Forecasts], heading: str | None) -> list[Forecasts]:
    for word in [word.strip().lower() for word in (heading or "").split(",") if word.strip()]:
        exact = [found for found in lists if word == found.heading.lower()]
        matching = exact or [found for found in lists if word in found.description.lower()]
        if not matching and lists[0].role == RETURN and len((heading or "").split(",")) == 1:
            known = listing(list(dict.fromkeys(found.description for found in lists)))
            raise InputError(f"--heading {heading}: the expected returns are headed {known}.")
        lists = matching or lists
    return lists


def _one(lists: list[Forecasts], basis: str | None) -> Forecasts:
    # A list comes once for each column that may name it, the likeliest first.
    lists = list({(f.grid.sheet, f.column, f.rows[0]): f for f in lists[::-1]}.values())[::-1]
    if lists[0].role == RETURN:
        lists = [f for f in lists if stated_basis(f.heading) == (basis or "arithmetic")] or lists
    if len(lists) > 1:
        raise InputError(
            f"several lists give the {lists[0].role}: {listing([f.description for f in lists])}. "
            "Choose its sheet with --table, or give a part of its heading as --heading."
        )
    return lists[0]


def _matrix_for(
    returns: Forecasts, has_volatilities: bool, matrices: list[Matrix], remarks: Remarks
) -> Matrix | None:
    def score(matrix: Matrix) -> tuple[int, bool, bool]:
        usable = matrix.is_correlation == has_volatilities
        return _shared(matrix.names, returns.names), usable, matrix.grid.sheet.source == source

    source = returns.grid.sheet.source
    # Not the list itself, where two of its figures happen to be equal.
    matrices = [
        m for m in matrices if len(m.rows) > 2 or _is_plain(m) or m.grid.sheet.source != source
    ]
    best = max(matrices, key=lambda matrix: (score(matrix), len(matrix.rows)), default=None)
    if best and len(rivals := [m for m in matrices if score(m) == score(best) and score(m)[0]]) > 1:
        places = listing([matrix.grid.sheet.place(matrix.rows[0]) for matrix in rivals])
        remarks.warn(f"several matrices name the assets ({places}); the first is used.")
    return best
