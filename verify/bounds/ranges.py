"""The least and the most of each asset that the limits allow.

Proof: docs/method.md, "Radii".
"""

from functools import lru_cache

import numpy as np

from samegrid.model.constraints import Array, FeasibleSet


@lru_cache(maxsize=128)
def weight_ranges(constraints: FeasibleSet) -> tuple[Array, Array]:
    """From the linear rows and gross exposure. Never too narrow; an open side is infinite."""
    least, most = _linear_ranges(constraints)
    if (gross := constraints.document.get("max_gross")) is None:
        return least, most
    # The long side is (gross + total) / 2 in all, and the short side (gross - total) / 2.
    long = (gross + min(gross, constraints.document.get("max_total", gross))) / 2
    short = (gross - max(-gross, constraints.document.get("min_total", -gross))) / 2
    return np.maximum(least, 0.0 - short), np.minimum(most, long)


def weight_ranges_at(constraints: FeasibleSet, covariance: Array) -> tuple[Array, Array]:
    """The same, cut by the limits on risk under this covariance."""
    least, most = weight_ranges(constraints)
    for norm in constraints.norms:
        if norm.on_risk and norm.name not in constraints.lifted:
            reach = norm.limit * np.sqrt(np.linalg.inv(covariance).diagonal()) * (1 + 1e-9)
            least, most = (
                np.maximum(least, norm.centre - reach),
                np.minimum(most, norm.centre + reach),
            )
    return least, most


def _linear_ranges(constraints: FeasibleSet) -> tuple[Array, Array]:
    kept = np.flatnonzero(constraints.in_force[: len(constraints.linear)])
    rows, limits = constraints.linear[kept], constraints.limits[kept]
    assets = rows.shape[1]
    most = np.full((2, assets), np.inf)  # of minus each weight, and of each weight
    single = np.count_nonzero(rows, axis=1) == 1
    for row, limit in zip(rows[single], limits[single], strict=True):
        asset = int(np.abs(row).argmax())
        side = int(row[asset] > 0)
        most[side, asset] = min(most[side, asset], limit / abs(row[asset]))
    if single.all():
        return 0.0 - most[0], most[1] + 0.0
    from scipy.optimize import linprog

    scales = np.abs(rows).max(axis=1)
    reached = np.zeros((2, assets), dtype=bool)
    for side, asset in np.ndindex(2, assets):
        if reached[side, asset]:
            continue
        cost = np.eye(assets)[asset] * (1 - 2 * side)
        result = linprog(
            cost, rows / scales[:, None], limits / scales, bounds=(None, None), method="highs-ds"
        )
        if result.success:
            # A vertex shows many assets at their own limits, which saves their programs.
            reached |= np.stack([-result.x, result.x]) >= most
            most[side, asset] = min(most[side, asset], round(-result.fun, 12))
    return 0.0 - most[0], most[1] + 0.0
