"""Whether any portfolio meets the linear limits, and if none does, which of them are to blame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from samegrid.errors import InputError
from samegrid.model.norms import GROSS
from samegrid.model.reduction import Array

# Limits that miss each other by less than this are taken to meet: 3 × (1/3) is 1.
ROUNDING = 1e-12


def check_polyhedral(names: Sequence[str], linear: Array, limits: Array) -> None:
    """Refuse linear rows and gross exposure that conflict, from a Farkas certificate."""
    if (limits >= 0).all():
        return
    from scipy.optimize import linprog

    labels, matrix, limits = scaled_polyhedron(names, linear, limits)
    # A vertex of this program involves a minimal set of rows. The costs are scaled up so
    # that the solver's tolerance lies below ROUNDING.
    result = linprog(
        1e4 * limits,
        A_eq=np.vstack([matrix.T.toarray(), [name is not None for name in labels]]),
        b_eq=np.append(np.zeros(matrix.shape[1]), 1.0),
        method="highs-ds",
        options={"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10},
    )
    if result.success and result.fun <= -1e4 * ROUNDING:
        raise InputError(f"{conflict_message(labels, result.x > 1e-12)} Loosen one of them.")


def scaled_polyhedron(
    names: Sequence[str], linear: Array, limits: Array
) -> tuple[list[str | None], Any, Array]:
    """A feasible set's linear rows in units of weight: their names, sparse matrix and limits.

    A limit on gross exposure adds a variable for each weight's absolute value. The rows that tie
    those to the weights have no name.
    """
    from scipy import sparse

    count, assets = linear.shape
    scales = np.abs(linear).max(axis=1, initial=0.0)
    matrix = sparse.csc_matrix(linear / scales[:, None])
    scaled = limits[:count] / scales
    if GROSS not in names[count:]:
        return list(names[:count]), matrix, scaled
    one, total = sparse.identity(assets), sparse.csc_matrix(np.ones((1, assets)))
    return (
        [*names[:count], GROSS, *[None] * (2 * assets)],
        sparse.bmat([[matrix, None], [None, total], [one, -one], [-one, -one]], format="csc"),
        np.concatenate([scaled, [limits[count]], np.zeros(2 * assets)]),
    )


def conflict_message(names: Sequence[str | None], involved: Sequence[bool]) -> str:
    blamed = [name for name, used in zip(names, involved, strict=True) if used and name]
    return f"constraints: no portfolio meets these limits together: {', '.join(blamed)}."
