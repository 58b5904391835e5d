"""Whether any portfolio meets the limits, and if none does, which of them are to blame."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from samegrid.errors import Failure, InputError
from samegrid.model.norms import GROSS, KEYS, NormLimit
from samegrid.model.reduction import Array

if TYPE_CHECKING:
    from samegrid.model.constraints import FeasibleSet

# Limits that miss each other by less than this are taken to meet: 3 × (1/3) is 1.
_ROUNDING = 1e-12
# A limit on risk with less room than this, relative to its scale, has no finite multiplier.
_ROOM = 1e-6


def check_polyhedral(constraints: "FeasibleSet") -> None:
    """Refuse linear rows and gross exposure that conflict, from a Farkas certificate."""
    if (constraints.limits >= 0).all():
        return
    from scipy.optimize import linprog

    names, matrix, limits = _polyhedron(constraints)
    # A vertex of this program involves a minimal set of rows. The costs are scaled up so
    # that the solver's tolerance lies below _ROUNDING.
    result = linprog(
        1e4 * limits,
        A_eq=np.vstack([matrix.T.toarray(), [name is not None for name in names]]),
        b_eq=np.append(np.zeros(matrix.shape[1]), 1.0),
        method="highs-ds",
        options={"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10},
    )
    if result.success and result.fun <= -1e4 * _ROUNDING:
        raise InputError(f"{_conflict(names, result.x > 1e-12)} Loosen one of them.")


def check_risk(constraints: "FeasibleSet", covariance: Array) -> None:
    """Refuse a limit on risk that is not above the least risk that the limits before it allow."""
    on_risk = [norm for norm in constraints.norms if norm.on_risk]
    if not on_risk:
        return
    exposure = np.asarray(np.linalg.cholesky(covariance).T, dtype=np.float64)
    for index, norm in enumerate(on_risk):
        if _met_whatever_the_covariance(constraints, on_risk[: index + 1]):
            continue
        least, names, involved = _least_risk(constraints, exposure, norm, on_risk[:index])
        if norm.limit < least + _ROOM * norm.scale:
            what = KEYS[norm.name].removeprefix("max_").replace("_", " ")
            raise InputError(
                f"{_conflict([*names, norm.name], [*involved, True])} The others leave a {what} "
                f"of at least {least:.6g}, and {KEYS[norm.name]} is {norm.limit:g}. Raise it "
                "above that, or loosen one of the others."
            )


def check_moving_risk(constraints: "FeasibleSet", market: str) -> None:
    """Refuse limits on risk that some covariance would break, where the covariance moves."""
    on_risk = [norm for norm in constraints.norms if norm.on_risk]
    if on_risk and not _met_whatever_the_covariance(constraints, on_risk):
        keys = " and ".join(KEYS[norm.name] for norm in on_risk)
        raise InputError(
            f"constraints: the covariance of {market} may change with the state, "
            f"so nothing shows that {keys} can be met in every state. "
            "That needs the benchmark (for max_tracking_error) or all cash (for max_volatility) "
            "to meet every other limit. If the loadings never change, set constant_loadings."
        )


def _met_whatever_the_covariance(constraints: "FeasibleSet", on_risk: list[NormLimit]) -> bool:
    centre, count = on_risk[0].centre, len(constraints.linear)
    excess = (constraints.linear @ centre - constraints.limits[:count]) / constraints.row_scales[
        :count
    ]
    gross = constraints.document.get(KEYS[GROSS], np.inf)
    return (
        all(np.array_equal(norm.centre, centre) for norm in on_risk)
        and bool((excess <= _ROUNDING).all())
        and np.abs(centre).sum() <= gross + _ROUNDING
    )


def _polyhedron(constraints: "FeasibleSet") -> tuple[list[str | None], Any, Array]:
    """Scaled rows on the weights and, under a gross limit, on bounds of their sizes.

    The rows that tie a size to its weight have no name.
    """
    from scipy import sparse

    count, assets = constraints.linear.shape
    scales = constraints.row_scales[:count]
    names: list[str | None] = list(constraints.names[:count])
    matrix = sparse.csc_matrix(constraints.linear / scales[:, None])
    limits = constraints.limits[:count] / scales
    if GROSS not in (norm.name for norm in constraints.norms):
        return names, matrix, limits
    one, total = sparse.identity(assets), sparse.csc_matrix(np.ones((1, assets)))
    return (
        [*names, GROSS, *[None] * (2 * assets)],
        sparse.bmat([[matrix, None], [None, total], [one, -one], [-one, -one]], format="csc"),
        np.concatenate([limits, [constraints.limits[count]], np.zeros(2 * assets)]),
    )


def _least_risk(
    constraints: "FeasibleSet", exposure: Array, norm: NormLimit, earlier: list[NormLimit]
) -> tuple[float, list[str | None], list[bool]]:
    """The least value of ``norm``, and whether each other limit holds it up."""
    import clarabel
    from scipy import sparse

    names, matrix, limits = _polyhedron(constraints)
    (count, variables), assets = matrix.shape, len(exposure)
    # The last variable bounds the norm. Each cone is (its bound, Aᵀ(π - centre)), over its scale.
    blocks, sides = [sparse.hstack([matrix, sparse.csc_matrix((count, 1))])], [limits]
    for cone in (*earlier, norm):
        block = np.zeros((1 + assets, variables + 1))
        block[0, -1], block[1:, :assets] = -(cone is norm), exposure / cone.scale
        blocks.append(sparse.csc_matrix(block))
        bound = 0.0 if cone is norm else cone.limit
        sides.append(np.append(bound, exposure @ cone.centre) / cone.scale)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    result = clarabel.DefaultSolver(
        sparse.csc_matrix((variables + 1, variables + 1)),
        np.append(np.zeros(variables), 1.0),
        sparse.vstack(blocks, format="csc"),
        np.concatenate(sides),
        [clarabel.NonnegativeConeT(count)]
        + [clarabel.SecondOrderConeT(1 + assets)] * (1 + len(earlier)),
        settings,
    ).solve()
    if str(result.status) not in ("Solved", "AlmostSolved"):
        raise Failure(
            f"could not tell whether {norm.name} can be met ({result.status}). Look for limits "
            "that barely meet, or nearly identical assets."
        )
    prices = np.array(result.z)
    # The two rows of an equality may both carry any amount; only the difference counts.
    pairs = np.flatnonzero(constraints.fixed).reshape(-1, 2)
    prices[pairs] -= prices[pairs].min(axis=1, keepdims=True)
    prices = np.append(prices[:count], prices[count :: 1 + assets][: len(earlier)])
    names += [cone.name for cone in earlier]
    return result.obj_val * norm.scale, names, list(prices > 1e-5 * prices.max(initial=0.0))


def _conflict(names: Sequence[str | None], involved: Sequence[bool]) -> str:
    blamed = [name for name, used in zip(names, involved, strict=True) if used and name]
    return f"constraints: no portfolio meets these limits together: {', '.join(blamed)}."
