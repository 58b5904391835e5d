"""``max c·π - ½ πᵀHπ`` over ``Γπ ≤ g``, at many ``c`` that span only a few dimensions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import nnls

from samegrid.errors import Failure
from samegrid.model.constraints import Array

Indices = NDArray[np.intp]

# Rows are loosened by this much while a working set is chosen, so that rounding cannot make an
# equality or a degenerate vertex look infeasible. The solution itself meets the exact rows.
_LOOSENING = 1e-12
_KKT_TOLERANCE = 1e-11
_WORST_KKT_ERROR = 1e-7


class _Pieces(NamedTuple):
    """For each working set, the affine maps from a parameter to the solution."""

    working: NDArray[np.bool_]  # (pieces, rows)
    weights: Array  # (pieces, assets, parameters)
    margins: Array  # (pieces, rows, parameters): a working row's multiplier, another row's slack


class ParametricProgram:
    """The program with ``c = basis @ parameter``. A parameter's first entry is 1.

    The solution is affine on each *piece*, the parameters that share a working set. A piece is
    found once, by non-negative least squares, and reused wherever its KKT conditions hold.
    """

    def __init__(self, hessian: Array, basis: Array, matrix: Array, limits: Array) -> None:
        self._root = np.linalg.cholesky(hessian)
        self._scales = np.abs(matrix).max(axis=1, initial=0.0)
        # In x = rootᵀπ the program is a Euclidean projection of the free optimum.
        self._free = solve_triangular(self._root, basis, lower=True)
        self._rows = np.linalg.solve(self._root, matrix.T).T / self._scales[:, None]
        self._excess = self._rows @ self._free
        self._excess[:, 0] -= limits / self._scales
        self._pieces = self._piece(np.zeros(len(limits), dtype=bool))

    def locate(self, parameters: Array, guess: Indices) -> Indices:
        """The piece of each parameter (N, parameters); ``guess`` is tried first."""
        pieces = guess.copy()
        margins = _apply(self._pieces.margins[guess], parameters)
        pending = np.flatnonzero((margins < -_KKT_TOLERANCE).any(axis=1))
        while len(pending):
            piece = self._find(parameters[pending[0]])
            inside = (self._pieces.margins[piece] @ parameters[pending].T >= -_KKT_TOLERANCE).all(0)
            inside[0] = True
            pieces[pending[inside]] = piece
            pending = pending[~inside]
        return pieces

    def weight_maps(self, pieces: Indices) -> Array:
        """The derivative of the weights in the parameter, (N, assets, parameters)."""
        return self._pieces.weights[pieces]

    def multipliers(self, parameters: Array, pieces: Indices) -> Array:
        """One valid set of multipliers at each parameter, (N, rows)."""
        margins = _apply(self._pieces.margins[pieces], parameters)
        return np.where(self._pieces.working[pieces], margins.clip(min=0), 0.0) / self._scales

    def _find(self, parameter: Array) -> int:
        worst = (self._pieces.margins @ parameter).min(axis=1)
        if worst.max() >= -_KKT_TOLERANCE:
            return int(worst.argmax())
        piece = self._piece(_blocking_rows(self._rows, self._excess @ parameter))
        error = -(piece.margins @ parameter).min()
        if not error <= _WORST_KKT_ERROR:
            raise Failure(
                f"the reference's quadratic program misses its optimality conditions by "
                f"{error:.1e}. Look for nearly parallel limits or nearly identical assets."
            )
        self._pieces = _Pieces._make(map(np.concatenate, zip(self._pieces, piece, strict=True)))
        return len(worst)

    def _piece(self, working: NDArray[np.bool_]) -> _Pieces:
        inverse = np.linalg.pinv(self._rows[working])
        correction = inverse @ self._excess[working]
        margins = self._rows @ correction - self._excess
        margins[working] = inverse.T @ correction
        weights = solve_triangular(self._root.T, self._free - correction)
        return _Pieces(working[None], weights[None], margins[None])


def smallest_multipliers(matrix: Array, active: NDArray[np.bool_], multipliers: Array) -> Array:
    """The multipliers of least norm with the same ``Γᵀμ``; they differ at a degenerate vertex."""
    result = multipliers.copy()
    faces, face_of = np.unique(active, axis=0, return_inverse=True)
    for index, face in enumerate(faces):
        if not face.any() or not (freedom := null_space(matrix[face].T)).size:
            continue
        for state in np.flatnonzero(face_of.ravel() == index):
            given = multipliers[state, face]
            smallest = given - freedom @ (freedom.T @ given)
            if smallest.min() < -_KKT_TOLERANCE:
                zero = _blocking_rows(-freedom, -smallest)
                smallest -= freedom @ np.linalg.lstsq(freedom[zero], smallest[zero])[0]
            result[state, face] = smallest.clip(min=0)
    return result


def _blocking_rows(rows: Array, excess: Array) -> NDArray[np.bool_]:
    """Independent rows that hold the shortest x with ``rows @ x + excess ≤ 0`` in place."""
    # Lawson and Hanson's reduction of a least-distance program to non-negative least squares.
    system = np.vstack([rows.T, excess / max(excess.max(), 1.0) - _LOOSENING])
    target = np.zeros(len(system))
    target[-1] = 1.0
    return nnls(system, target, maxiter=30 * len(rows))[0] > 0


def _apply(maps: Array, parameters: Array) -> Array:
    return np.einsum("nij,nj->ni", maps, parameters)
