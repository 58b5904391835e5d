"""Refusing limits that allow shorting or borrowing, where holdings drift between dates."""

from collections.abc import Sequence

import numpy as np

from samegrid.errors import InputError
from samegrid.model.constraints import FeasibleSet
from samegrid.model.limits_file import naming_the_change
from samegrid.model.norms import GROSS


def require_no_leverage(constraints: FeasibleSet, assets: Sequence[str], feature: str) -> None:
    """``feature`` is what needs this, in the plural: costs, cash flows, regimes or scenarios."""
    for date, limits in constraints.as_stated(assets).items():
        with naming_the_change(date):
            _require_of_one_set(limits, assets, feature)


def _require_of_one_set(constraints: FeasibleSet, assets: Sequence[str], feature: str) -> None:
    reason = (
        f"With {feature} the holdings are left alone between dates, so a short sale or a loan can "
        "end in ruin."
    )
    for asset, unit in zip(assets, np.eye(len(assets)), strict=True):
        if _reaches_past(constraints, -unit, 0.0):
            raise InputError(
                f"{feature} need limits that rule out shorting, and these let {asset} be short. "
                f"{reason} Set constraints.min_weight to 0 or more."
            )
    unlevered = any(norm.name == GROSS and norm.limit <= 1 for norm in constraints.norms)
    if not unlevered and _reaches_past(constraints, np.ones(len(assets)), 1.0):
        raise InputError(
            f"{feature} need limits that rule out borrowing, and these let the weights add up to "
            f"more than 1. {reason} Set constraints.max_total to 1 or less."
        )


def _reaches_past(constraints: FeasibleSet, direction: np.ndarray, limit: float) -> bool:
    """Whether ``direction·π`` exceeds ``limit`` somewhere on the linear rows."""
    rows, limits = constraints.linear, constraints.limits[: len(constraints.linear)]
    if not len(rows):
        return True
    if (limits[(rows == direction).all(1)] <= limit).any():
        return False
    from scipy.optimize import linprog

    # Magnified, so that the solver's tolerance lies below the rounding that is allowed.
    result = linprog(-direction, A_ub=rows, b_ub=1e6 * limits, bounds=(None, None))
    return not result.success or -result.fun / 1e6 > limit + 1e-12
