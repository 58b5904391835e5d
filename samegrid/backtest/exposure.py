"""Limits for a history with more assets, which allow no more than the problem's did."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import linprog

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, counted
from samegrid.model.constraints import FeasibleSet
from samegrid.model.limits_file import sections_by_date

_DIGITS = 9


def no_more_exposure_at_any_date(
    limits: Mapping[str, Any],
    assets: Sequence[str],
    own_limits: Mapping[str, Any],
    own_assets: Sequence[str],
    remarks: Remarks,
) -> dict[str, Any]:
    """``without_more_exposure`` for today's limits, and for those after each change."""
    own = sections_by_date(own_limits)
    sections = {
        date: without_more_exposure(
            section, assets, FeasibleSet.from_limits(own_assets, own[date]), remarks
        )
        for date, section in sections_by_date(limits).items()
    }
    changes = {
        date: change | {k: sections[date].get(k) for k in ("min_weight", "min_total", "max_total")}
        for date, change in limits.get("changes", {}).items()
    }
    return sections[""] | ({"changes": changes} if changes else {})


def without_more_exposure(
    limits: Mapping[str, Any], assets: Sequence[str], own: FeasibleSet, remarks: Remarks
) -> dict[str, Any]:
    """``limits`` on ``assets``, with what ``own`` implied for the total and for short sales.

    A cap of 1 on a lone asset forbids borrowing; on each of ten assets it does not.
    """
    result, count = dict(limits), own.linear.shape[1]
    lowest = min(_reach(own, unit, -1) for unit in np.eye(count))
    wider = FeasibleSet.from_limits(assets, result)
    if lowest >= 0 and any(_reach(wider, unit, -1) < 0 for unit in np.eye(len(assets))):
        result["min_weight"] = dict.fromkeys(assets, 0.0) | result.get("min_weight", {})
        remarks.note("The problem's limits rule out short sales, so min_weight is 0.")
    elif -math.inf < lowest < 0 and len(assets) > count and "max_gross" not in result:
        raise InputError(
            f"the problem limits the short sales of its {counted(count, 'asset')}, and the "
            f"history's {len(assets)} together could be shorter than that. Set "
            "problem.constraints.max_gross, or give the problem the history's assets."
        )
    wider = FeasibleSet.from_limits(assets, result)
    for key, side in (("max_total", 1), ("min_total", -1)):
        allowed = _reach(own, np.ones(count), side)
        if side * _reach(wider, np.ones(len(assets)), side) > side * allowed:
            result[key] = allowed
            remarks.warn(
                f"on its {counted(count, 'asset')} the problem's limits keep the total weight at "
                f"{'most' if side > 0 else 'least'} {allowed:g}, so the history's {len(assets)} "
                f"get {key}: {allowed:g}."
            )
    return result


def _reach(limits: FeasibleSet, direction: np.ndarray, side: int) -> float:
    """The greatest (``side`` 1) or least (-1) value of ``direction·π`` on the linear rows."""
    rows = limits.linear
    if not len(rows):
        return side * math.inf
    found = linprog(-side * direction, rows, limits.limits[: len(rows)], bounds=(None, None))
    return round(-side * float(found.fun), _DIGITS) + 0.0 if found.success else side * math.inf
