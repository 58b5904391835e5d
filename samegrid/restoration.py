"""Feasibility restoration (Huh, 2026): from any candidate to multipliers that give a valid dual.

A distortion ``d`` of the premium is dual feasible when ``d = -Γᵀμ`` for some ``μ ≥ 0``. A raw
candidate is projected on that cone in the metric of ``Σ⁻¹``. Of the multipliers that give the
projection, the cheapest in ``g·μ`` are kept, and of those the shortest.

>>> simplex = Polyhedron.from_limits(["a", "b"], {"min_weight": 0, "max_total": 1})
>>> restore([0.25, -0.5], np.eye(2), simplex).multipliers
array([0.75, 0.  , 0.5 ])
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.optimize import linprog, nnls
from torch import Tensor

from samegrid.errors import Failure, InputError
from samegrid.model.constraints import Array, Polyhedron

__all__ = [
    "Restored",
    "constant_market_dual",
    "restore",
    "restore_price_of_risk",
    "simplex_multipliers",
]

Batch = TypeVar("Batch", Array, Tensor)

_TIED_COST = 1e-9
_RIDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Restored:
    """A feasible dual at one state, or with a leading N at each of several."""

    multipliers: Array  # μ ≥ 0, (rows,)
    distortion: Array  # -Γᵀμ, (assets,)
    cost: Array  # g·μ, the support function of the polyhedron at the distortion

    def price_of_risk(self, premium: ArrayLike, loadings: ArrayLike) -> Array:
        """The shortest θ with ``Aθ = b + d``."""
        return (np.asarray(premium) + self.distortion) @ np.linalg.pinv(np.asarray(loadings)).T


def restore(
    distortion: ArrayLike,
    covariance: ArrayLike,
    constraints: Polyhedron,
    *,
    closed_forms: bool = True,
) -> Restored:
    """The feasible dual nearest to a raw distortion, shaped (assets,) or (N, assets).

    ``closed_forms=False`` sends the orthant and the simplex through the general programs too.
    """
    constraints.require_linear("restoration")
    matrix = constraints.matrix
    raw = _vectors("distortion", distortion, matrix.shape[1])
    whitening = _whitening(covariance, matrix.shape[1])
    points = np.atleast_2d(raw)
    if closed_forms and _is_simplex(constraints):
        multipliers = np.column_stack(simplex_multipliers(points))
    else:
        # The orthant's rows are independent, so the projection's multipliers are the only ones.
        unique = closed_forms and _is_orthant(matrix, constraints.limits)
        generators = -whitening @ matrix.T
        multipliers = np.zeros((len(points), len(matrix)))
        for index, point in enumerate(points):
            found = _nonnegative_fit(generators, whitening @ point)
            multipliers[index] = found if unique else _canonical(found, constraints)
    return _restored(multipliers if raw.ndim == 2 else multipliers[0], constraints)


def restore_price_of_risk(
    price_of_risk: ArrayLike, premium: ArrayLike, loadings: ArrayLike, constraints: Polyhedron
) -> Restored:
    """The feasible dual whose θ is nearest to a raw one. ``loadings`` is A, (assets, shocks)."""
    loadings = np.atleast_2d(np.asarray(loadings, dtype=float))
    raw = _vectors("price_of_risk", price_of_risk, loadings.shape[1])
    distortion = raw @ loadings.T - _vectors("premium", premium, len(loadings))
    return restore(distortion, loadings @ loadings.T, constraints)


def simplex_multipliers(distortion: Batch) -> tuple[Batch, Batch]:
    """``(ν, ξ)`` of least cost with ``d = ν - ξ1``, for no short sales and no borrowing.

    ``distortion`` is (..., assets), in NumPy or torch; ν has that shape and ξ drops the last axis.
    """
    least = distortion.amin(-1) if isinstance(distortion, Tensor) else distortion.min(-1)
    borrowing = (-least).clip(min=0)
    return distortion + borrowing[..., None], borrowing


def constant_market_dual(
    premium: ArrayLike, covariance: ArrayLike, risk_aversion: float, constraints: Polyhedron
) -> Restored:
    """The optimal dual of a constant market: the ``μ ≥ 0`` of least ``g·μ + |θ(μ)|² / 2γ``.

    That least value plus the rate is the optimal certainty equivalent's annual growth.
    """
    constraints.require_linear("the constant market's dual")
    assets, scales = constraints.matrix.shape[1], constraints.row_scales
    premium = _vectors("premium", premium, assets)
    if premium.ndim != 1:
        raise InputError(f"a constant market has one premium for each asset; got {premium.shape}.")
    if not 0 < risk_aversion < np.inf:
        raise InputError(f"risk_aversion must be a positive number; got {risk_aversion}.")
    whitening = _whitening(covariance, assets)
    rows = constraints.matrix @ whitening.T / scales[:, None]
    excess = rows @ whitening @ premium - risk_aversion * constraints.limits / scales
    # The program is min ½|rowsᵀμ|² - excess·μ, which Lawson and Hanson reduce to a non-negative
    # fit. The small loosening keeps rounding from making an equality look infeasible.
    size = excess.max(initial=1.0)
    excess = excess / size - 1e-12
    fit = _nonnegative_fit(np.vstack([rows.T, excess]), np.append(np.zeros(assets), 1.0))
    multipliers = size * fit / (1 - excess @ fit) / scales
    return _restored(_canonical(multipliers, constraints), constraints)


def _restored(multipliers: Array, constraints: Polyhedron) -> Restored:
    # Feasibility rests on this alone: a solver's error can cost tightness, never validity.
    return Restored(
        multipliers, -multipliers @ constraints.matrix, multipliers @ constraints.limits
    )


def _canonical(multipliers: Array, constraints: Polyhedron) -> Array:
    """The shortest of the cheapest multipliers with the same distortion as these."""
    matrix, scales = constraints.matrix, constraints.row_scales
    target = multipliers @ matrix
    size = np.abs(target).max()
    result = np.zeros(len(matrix))
    if size <= 1e-14 * (multipliers @ scales):
        return result
    target = target / size
    cheapest = linprog(
        constraints.limits / scales,
        A_eq=matrix.T / scales,
        b_eq=target,
        method="highs-ds",
        options={"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10},
    )
    if not cheapest.success:
        raise Failure(
            f"no least-cost multipliers were found ({cheapest.message}). Look for limits that are "
            "nearly parallel."
        )
    # The cheapest multipliers are exactly those that use only rows of no reduced cost.
    tied = np.flatnonzero(cheapest.lower.marginals <= _TIED_COST)
    # A slight ridge finds the rows that the shortest one uses; the pseudo-inverse undoes its bias.
    ridged = np.vstack([matrix[tied].T, _RIDGE * scales[tied].min() * np.eye(len(tied))])
    used = tied[_nonnegative_fit(ridged, np.append(target, np.zeros(len(tied)))) > 0]
    result[used] = np.linalg.lstsq(matrix[used].T, target)[0].clip(min=0)
    return size * result


def _nonnegative_fit(matrix: Array, target: Array) -> Array:
    if not matrix.size:
        return np.zeros(matrix.shape[1])
    return nnls(matrix, target, maxiter=30 * matrix.shape[1])[0]


def _is_orthant(matrix: Array, limits: Array) -> bool:
    return np.array_equal(matrix, -np.eye(matrix.shape[1])) and not limits.any()


def _is_simplex(constraints: Polyhedron) -> bool:
    matrix, limits = constraints.matrix, constraints.limits
    return _is_orthant(matrix[:-1], limits[:-1]) and bool(
        (matrix[-1] == 1).all() & (limits[-1] > 0)
    )


def _vectors(name: str, given: ArrayLike, length: int) -> Array:
    values = np.asarray(given, dtype=float)
    if values.ndim not in (1, 2) or values.shape[-1] != length:
        raise InputError(f"{name} must be shaped ({length},) or (N, {length}); got {values.shape}.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite; got NaN or infinity.")
    return values


def _whitening(covariance: ArrayLike, assets: int) -> Array:
    """W with ``WᵀW = Σ⁻¹``."""
    matrix = np.asarray(covariance, dtype=float)
    if matrix.shape != (assets, assets):
        raise InputError(f"covariance must be shaped ({assets}, {assets}); got {matrix.shape}.")
    try:
        return solve_triangular(np.linalg.cholesky(matrix), np.eye(assets), lower=True)
    except ValueError:
        raise InputError("covariance must be finite and positive definite.") from None
