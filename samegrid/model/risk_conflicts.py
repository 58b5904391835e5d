"""Whether the limits on volatility and tracking error can be met, given the other limits."""

import numpy as np

from samegrid.errors import Failure, InputError
from samegrid.model.conflicts import ROUNDING, conflict_message, scaled_polyhedron
from samegrid.model.constraints import Array, FeasibleSet
from samegrid.model.norms import GROSS, KEYS, NormLimit

# A limit on risk with less room than this, relative to its scale, has no finite multiplier.
_ROOM = 1e-6


def check_risk(constraints: FeasibleSet, covariance: Array) -> None:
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
            conflict = conflict_message([*names, norm.name], [*involved, True])
            raise InputError(
                f"{conflict} The others leave a {what} of at least {least:.6g}, and "
                f"{KEYS[norm.name]} is {norm.limit:g}. Raise it above that, or loosen one of the "
                "others."
            )


def check_moving_risk(
    constraints: FeasibleSet,
    market: str,
    advice: str = " If the loadings never change, set constant_loadings.",
) -> None:
    """Refuse limits on risk that some covariance would break, where the covariance moves."""
    on_risk = [norm for norm in constraints.norms if norm.on_risk]
    if on_risk and not _met_whatever_the_covariance(constraints, on_risk):
        keys = " and ".join(KEYS[norm.name] for norm in on_risk)
        raise InputError(
            f"constraints: the covariance of {market} may change with the state, "
            f"so nothing shows that {keys} can be met in every state. "
            "That needs the benchmark (for max_tracking_error) or all cash (for max_volatility) "
            f"to meet every other limit.{advice}"
        )


def _met_whatever_the_covariance(constraints: FeasibleSet, on_risk: list[NormLimit]) -> bool:
    """Whether the limits on risk share a centre, where the risk is 0, that meets every limit."""
    centre, count = on_risk[0].centre, len(constraints.linear)
    limits, scales = constraints.limits[:count], constraints.row_scales[:count]
    excess = (constraints.linear @ centre - limits) / scales
    gross = constraints.document.get(KEYS[GROSS], np.inf)
    return (
        all(np.array_equal(norm.centre, centre) for norm in on_risk)
        and bool((excess <= ROUNDING).all())
        and np.abs(centre).sum() <= gross + ROUNDING
    )


def _least_risk(
    constraints: FeasibleSet, exposure: Array, norm: NormLimit, earlier: list[NormLimit]
) -> tuple[float, list[str | None], list[bool]]:
    """The least value of ``norm``, and the other limits with whether each binds there."""
    import clarabel
    from scipy import sparse

    names, matrix, limits = scaled_polyhedron(
        constraints.names, constraints.linear, constraints.limits
    )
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
