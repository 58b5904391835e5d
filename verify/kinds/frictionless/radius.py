"""The distance from the policy to the unknown optimum, from the residual and the curvature.

Proof: docs/method.md, "Radii".
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from samegrid.model.constraints import Array, FeasibleSet
from samegrid.model.market import Coefficients
from samegrid.model.problem import Problem
from samegrid.model.state import Position
from samegrid.networks.hedge_program import HedgeProgram
from verify.bounds.confidence import lower_bound
from verify.bounds.curvature import curvature_matrix, ellipsoid_root, one_state
from verify.bounds.moments import Moments
from verify.bounds.ranges import weight_ranges_at
from verify.certificate import PeriodRadius, Radius, StateStatement
from verify.core.visits import Visit
from verify.settings import Settings


def conditional_radius(
    problem: Problem, residual: float | None, continuation: float | None
) -> Radius:
    """Curvature M, and a total weight of at least ``T q*``. It needs no restart."""
    weight = None if continuation is None else problem.horizon * continuation
    curvature = curvature_matrix(_at_start(problem), problem.risk_aversion)
    return _radius(problem, "conditional", curvature, residual, weight)


def radii_by_period(
    problem: Problem, residual: float | None, continuation: float | None
) -> list[PeriodRadius] | None:
    """The conditional radius over each run of dates that shares its limits, if those change."""
    if not problem.constraints.changes:
        return None
    curvature, radii = curvature_matrix(_at_start(problem), problem.risk_aversion), []
    for steps, limits in problem.periods.items():
        weight = None if continuation is None else problem.time(len(steps)) * continuation
        own = _radius(problem, "conditional", curvature, residual, weight, sets=[limits])
        radii.append(PeriodRadius(steps[0], steps[-1], own.covariance, own.assets))
    return radii


def restart_radius(
    problem: Problem,
    residual: float | None,
    visits: Sequence[Visit],
    states: Sequence[StateStatement],
    alpha: float,
    settings: Settings,
) -> Radius:
    """The basic and hybrid radii of Huh (2026): curvature Σ, weighed at stratified random times."""
    weights = []
    for visit, state in zip(visits, states, strict=True):
        coefficient = state.continuation.lower or 0.0
        if settings.radius == "hybrid":
            coefficient += float(hybrid_term(problem, visit.step, visit.predictors[None]))
        utility = math.exp(problem.utility.weight_power * visit.log_wealth)
        weights.append(problem.horizon * utility * coefficient)
    sample = Moments.of(torch.tensor(weights, dtype=torch.float64))
    weight = lower_bound(sample, alpha, "weight", settings)
    covariance = one_state(_at_start(problem).covariance)
    return _radius(
        problem, settings.radius, covariance, residual, weight if weight > 0 else None, sample
    )


def hybrid_term(problem: Problem, step: int, predictors: Tensor) -> Tensor:
    """``(γ-1) q_unif c(y)``, which the hybrid weight adds to q*; 0 where growth is unbounded.

    No policy grows faster than the best static one at the best signal, which bounds the next q*
    uniformly. The static value is convex in the signals, so that best signal is a corner.
    """
    market, power = problem.market.factor_form(), problem.utility.weight_power
    if (
        market is None
        or not market.saturation.all()
        or market.rate_slopes.any()
        or problem.constraints.changes
    ):
        return predictors.new_zeros(len(predictors))
    count = len(market.predictors)
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=count))).reshape(2**count, count)
    corners = torch.tensor(market.mean + 40 * market.saturation * signs)  # tanh(40) is 1
    fastest = _static_growth(problem, corners).max()
    later = (problem.steps - step - 1) * fastest
    return (
        -power * (power * problem.step_length * (_static_growth(problem, predictors) + later)).exp()
    )


def _static_growth(problem: Problem, predictors: Tensor) -> Tensor:
    coefficients = problem.market.coefficients(predictors.new_zeros(len(predictors)), predictors)
    program = HedgeProgram(problem)
    best = program.solver(predictors.device).solve(
        program.hessian(coefficients), coefficients.premium
    )
    return Position.of(best.weights, coefficients).static_growth(
        coefficients, problem.risk_aversion
    )


def _at_start(problem: Problem) -> Coefficients:
    return problem.market.coefficients(torch.zeros(1, dtype=torch.float64), problem.start(1))


def _radius(
    problem: Problem,
    method: str,
    curvature: Array,
    residual: float | None,
    weight: float | None,
    weights: Moments | None = None,
    sets: Sequence[FeasibleSet] = (),
) -> Radius:
    """``sets`` are the limits on the dates that it covers; by default, all dates."""
    assets, sets = problem.market.assets, sets or list(problem.periods.values())
    withheld: dict[str, float | None] = dict.fromkeys(assets)
    effective = None if weights is None else weights.effective_count()
    if residual is None or weight is None:
        missing = "the residual" if residual is None else "the total weight of the states"
        return Radius(None, withheld, method, f"there is no bound on {missing}", weight, effective)
    square = 2 * residual / weight
    if not problem.market.constant_loadings:
        # M ⪰ Σ at every state, but nothing bounds Σ itself from below.
        reason = "the covariance depends on the state, so no curvature bound holds for each asset"
        return Radius(math.sqrt(square), withheld, method, reason, weight, effective)
    # Both the policy and the optimum meet the equalities.
    root = math.sqrt(square) * ellipsoid_root(curvature, _shared_equalities(sets))
    exposure = one_state(_at_start(problem).loadings).T @ root
    # No two feasible weights are further apart than the limits allow.
    today = one_state(_at_start(problem).covariance)
    widths = [most - least for least, most in (weight_ranges_at(own, today) for own in sets)]
    radii = np.minimum(np.linalg.norm(root, axis=1), np.max(widths, axis=0).clip(min=0))
    covariance = np.linalg.svd(exposure, compute_uv=False).max(initial=0.0)
    diameter = max(2 * _tightest_limit_on_risk(own) for own in sets)
    return Radius(
        covariance=float(min(covariance, radii @ np.sqrt(today.diagonal()), diameter)),
        assets=dict(zip(assets, radii.tolist(), strict=True)),
        method=method,
        weight_lower=weight,
        weight_effective_states=effective,
        ellipsoid=(root @ root.T).tolist(),
    )


def _shared_equalities(sets: Sequence[FeasibleSet]) -> Array:
    """The rows that are fixed in every set, whatever they are fixed at."""
    first = sets[0].linear
    fixed = [own.fixed[: len(first)] & (own.linear == first).all(axis=1) for own in sets]
    return first[np.all(fixed, axis=0)]


def _tightest_limit_on_risk(limits: FeasibleSet) -> float:
    stated = (norm for norm in limits.norms if norm.on_risk and norm.name not in limits.lifted)
    return min((norm.limit for norm in stated), default=math.inf)
