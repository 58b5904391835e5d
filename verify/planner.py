"""The resolution theorem of Huh (2026) as a planner: how many paths settle a question.

The variances must be proved bounds for one path's summand; then the counts hold at any sample size.
"""

import math

from samegrid.errors import InputError
from verify.bounds.confidence import cantelli_margin


def paths_for_radius(
    tolerance: float,
    *,
    inverse_curvature: float,
    residual: float,
    weight: float,
    residual_variance: float,
    weight_variance: float = 0.0,
    alpha: float = 0.025,
) -> int | None:
    """Paths that certify a radius of ``tolerance`` with chance at least ``1 - 4 alpha``.

    ``inverse_curvature`` is ``uᵀM⁻¹u`` for the direction u. None if the true residual is too
    large for any number of paths.

    >>> paths_for_radius(
    ...     0.05, inverse_curvature=8.3, residual=5e-5, weight=0.94, residual_variance=1e-8
    ... )
    187
    """
    _check(
        alpha,
        residual,
        residual_variance,
        weight_variance,
        positive=(tolerance, inverse_curvature, weight),
    )
    exchange = tolerance**2 / (2 * inverse_curvature)
    noise = cantelli_margin(residual_variance, 1, alpha)
    noise += exchange * cantelli_margin(weight_variance, 1, alpha)
    return _paths(noise, exchange * weight - residual)


def paths_for_face(
    gain: float, *, variance: float, tests: int = 1, alpha: float = 0.05
) -> int | None:
    """Paths for each of ``tests`` face tests of mean ``gain``, so that all succeed with chance
    at least ``1 - alpha``. None if the gain is not positive.

    >>> paths_for_face(2e-4, variance=1e-6, tests=672)
    2687900
    """
    _check(alpha, variance, positive=(tests,))
    return _paths(cantelli_margin(variance, 1, alpha / (2 * tests)), gain)


def _paths(noise: float, margin: float) -> int | None:
    return math.floor((2 * noise / margin) ** 2) + 1 if margin > 0 else None


def _check(alpha: float, *non_negative: float, positive: tuple[float, ...]) -> None:
    if not 0 < alpha < 0.5:
        raise InputError(f"alpha must lie between 0 and 0.5; got {alpha}.")
    if not all(0 <= value < math.inf for value in non_negative):
        raise InputError("a residual or a variance must be finite and not negative.")
    if not all(0 < value < math.inf for value in positive):
        raise InputError("a tolerance, curvature, weight or number of tests must be above 0.")
