"""The nearest valid correlation matrix to one that rounding or judgement has spoilt."""

import numpy as np

# A singular matrix would offer a riskless gain, so the repair stops short of one.
REPAIRED_EIGENVALUE = 1e-4
_MOST_ROUNDS = 300


def nearest_correlation(matrix: np.ndarray) -> np.ndarray:
    """Nearest in the sum of squares, by Higham's alternating projections."""
    current, correction = matrix, np.zeros_like(matrix)
    for _ in range(_MOST_ROUNDS):
        values, vectors = np.linalg.eigh(current - correction)
        definite = (vectors * values.clip(min=REPAIRED_EIGENVALUE)) @ vectors.T
        correction = definite - (current - correction)
        current = definite - np.diag(definite.diagonal() - 1)
        if np.abs(definite.diagonal() - 1).max() < 1e-10:
            break
    # Rescaling keeps the matrix definite, even if the rounds ran out.
    return correlation_of((definite + definite.T) / 2)


def correlation_of(covariance: np.ndarray) -> np.ndarray:
    scales = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(scales, scales)
    np.fill_diagonal(correlation, 1.0)
    return correlation
