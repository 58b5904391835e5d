"""The constant weights with the highest expected utility over the whole horizon.

The log of their certainty equivalent is concave. Newton's method climbs it, with the gradient and
the Hessian taken from paths of the predictors alone, on the training bank.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.jobs import progress
from samegrid.model.market import apply, dot
from samegrid.model.mixture_market import MixtureMarket
from samegrid.model.problem import Problem
from samegrid.networks.hedge_program import HedgeProgram
from verify.baselines.held_mix import best_held_mix

_PATHS, _NEWTON_STEPS, _PROJECTED_STEPS = 2048, 2, 60
_LEAST_CARRYING_SHARE = 0.05


class _Quadratic(NamedTuple):
    """The annual growth of the certainty equivalent, near some weights."""

    gradient: Tensor
    hessian: Tensor  # of minus the growth


@torch.no_grad()
def best_fixed_mix(problem: Problem) -> Tensor:
    """The weights, (assets,), within today's limits and with no regard to trading costs."""
    if isinstance(problem.market, MixtureMarket):
        return best_held_mix(problem, problem.market)
    start = problem.start(1)
    today, program = problem.market.coefficients(start.new_zeros(1), start), HedgeProgram(problem)
    solver, metric = program.solver(start.device), program.hessian(today)
    square = metric.reshape(metric.shape[-2:])
    whitening = torch.linalg.inv(torch.linalg.cholesky(square))
    solution = program.solve(start, today, torch.zeros_like(start))
    centre = torch.zeros_like(solution.weights[0])
    for _ in range(_NEWTON_STEPS):
        local = _quadratic(problem, centre)
        if local is None:
            break
        # The solver takes only the Hessian γΣ, so this climbs by projected steps in that metric.
        steepest = torch.linalg.eigvalsh(whitening @ local.hessian @ whitening.T)[-1]
        for _ in range(_PROJECTED_STEPS):
            before = solution.weights
            ascent = local.gradient - (before - centre) @ local.hessian
            solution = solver.solve(metric, before @ square + ascent / steepest, solution.active)
            if (solution.weights - before).abs().max() < 1e-5:
                break
        centre = solution.weights[0]
    return solution.weights[0]


def _quadratic(problem: Problem, mix: Tensor) -> _Quadratic | None:
    """None if too few paths carry expected utility.

    Weighing by ``X^(1-γ)`` adds ``(1-γ) Cπ`` to the predictors' drift, and leaves each path the
    weight ``exp((1-γ) Σ h (r + π·b - γ/2 πᵀΣπ))``. Returns' shocks enter through their mean given
    the predictors' innovations.
    """
    market, h, gamma = problem.market, problem.step_length, problem.risk_aversion
    count, power = len(market.predictors), problem.utility.weight_power
    paths = _PATHS if count else 1
    predictors = problem.start(paths)
    _, stream = Shocks(0, Bank.TRAINING, 0, 0, paths).stream(problem.steps, count + 1)
    growth, variance = predictors.new_zeros(paths), mix.new_zeros(len(mix), len(mix))
    drifts, shocks = (predictors.new_zeros(paths, len(mix)) for _ in range(2))
    for step, noise in enumerate(stream):
        progress.simulated(paths, count + 1)
        now = market.coefficients(predictors.new_full((paths,), problem.time(step)), predictors)
        if not step or not market.constant_loadings:
            covariance, cross = now.covariance, now.cross_covariance
            root = _root(now.predictor_covariance)
            spanned = torch.linalg.solve_triangular(root, cross, upper=False).mT
            risk = covariance @ mix
            mean_covariance = covariance.reshape(-1, *variance.shape).mean(0)
        growth += h * (now.rate + dot(now.premium - gamma / 2 * risk, mix))
        drifts += h * (now.premium - gamma * risk)
        shocks += math.sqrt(h) * apply(spanned, noise[:, :count])
        variance += h * mean_covariance
        predictors = predictors + h * (now.drift + power * cross @ mix)
        predictors = predictors + math.sqrt(h) * apply(root, noise[:, :count])
    weights = torch.softmax(power * growth, 0)
    if not weights @ weights * paths * _LEAST_CARRYING_SHARE <= 1:
        return None
    gradient = weights @ (drifts + shocks) - shocks.mean(0)  # the shocks' own mean is zero
    moving = _covariance(drifts + shocks, weights) - _covariance(shocks, weights)
    values, vectors = torch.linalg.eigh((variance + moving).nan_to_num(0, 0, 0))
    hessian = variance - power * (vectors * values.clamp(min=0)) @ vectors.T
    if not (gradient.isfinite().all() and hessian.isfinite().all()):
        return None
    return _Quadratic(gradient / problem.horizon, hessian / problem.horizon)


def _covariance(values: Tensor, weights: Tensor) -> Tensor:
    centred = values - weights @ values
    return centred.T @ (weights[:, None] * centred)


def _root(covariance: Tensor) -> Tensor:
    """Cholesky's, with room for predictors that have no shock of their own."""
    room = 1e-10 * covariance.diagonal(dim1=-2, dim2=-1) + 1e-100
    root: Tensor = torch.linalg.cholesky_ex(covariance + torch.diag_embed(room)).L
    return root
