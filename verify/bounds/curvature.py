"""How sharply value falls away from the optimum, and the ellipsoids that follow.

Proof: docs/method.md, "Radii".
"""

import numpy as np
import torch

from samegrid.model.constraints import Array
from samegrid.model.market import Coefficients


def one_state(matrix: torch.Tensor) -> Array:
    return (matrix if matrix.ndim == 2 else matrix[0]).cpu().numpy()


def curvature_matrix(coefficients: Coefficients, risk_aversion: float) -> Array:
    """``M = γΣ - (γ-1) CᵀΩ⁻¹C`` at the first state of a batch.

    The projection comes from a QR factor. Where Ω is singular it projects on too much, which
    lowers M and so is safe.
    """
    loadings = one_state(coefficients.loadings)
    innovations = np.hstack([one_state(coefficients.traded), one_state(coefficients.orthogonal)])
    revealed = loadings @ np.linalg.qr(innovations.T)[0][: len(loadings)]
    return risk_aversion * loadings @ loadings.T - (risk_aversion - 1) * revealed @ revealed.T


def free_directions(rows: Array) -> Array:
    """An orthonormal basis, as columns, of the moves that leave ``rows`` unchanged."""
    if not len(rows):
        return np.eye(rows.shape[1])
    # Bounds are set aside exactly, which also keeps the factorisation small.
    single = np.count_nonzero(rows, axis=1) == 1
    movable = np.eye(rows.shape[1])[:, ~rows[single].any(axis=0)]
    general = (rows / np.abs(rows).max(axis=1, keepdims=True))[~single] @ movable
    if not general.size:
        return movable
    _, values, vectors = np.linalg.svd(general)
    # Too small a rank is the safe error here: it leaves more directions free.
    return movable @ vectors[np.count_nonzero(values > 1e-6) :].T


def ellipsoid_root(curvature: Array, held_rows: Array) -> Array:
    """F such that ``|u·Δ| ≤ |Fᵀu| ‖Δ‖_M`` for every move Δ that leaves ``held_rows`` unchanged."""
    free = free_directions(held_rows)
    return np.linalg.solve(np.linalg.cholesky(free.T @ curvature @ free), free.T).T
