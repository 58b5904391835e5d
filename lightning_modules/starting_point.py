"""New networks, scaled to their problem by a pilot run on step 0 of the training bank."""

import numpy as np
import torch

from lightning_modules.mismatch import Trace, mismatch
from lightning_modules.paper import stacked_dates
from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.real_world import real_steps
from samegrid.engine.sampling import Law
from samegrid.engine.walk import walk
from samegrid.errors import Failure
from samegrid.kinds.cash_flows.network import LifeNetwork
from samegrid.kinds.frictionless.hedge import HedgeDual
from samegrid.kinds.frictionless.paper import DistortionDual, FeasiblePolicy
from samegrid.kinds.frictionless.step import FRICTIONLESS
from samegrid.kinds.mixtures.lump_sum import LumpSumNetwork
from samegrid.model.problem import Problem
from samegrid.networks.base import StateNetwork
from samegrid.runs.recipe import DualRecipe, PolicyRecipe
from samegrid.runs.registry import NETWORKS

_PILOT_PATHS = 512


@torch.no_grad()
def hedge_dual(problem: Problem, recipe: DualRecipe, seed: int) -> HedgeDual:
    """The myopic dual. The spread of its mismatch tells how large the hedge has to become."""
    dual = HedgeDual(problem, recipe.width, recipe.depth)
    if not problem.market.predictors:
        return dual
    trace = Trace.of(walk(FRICTIONLESS, dual, [_pilot(seed)], Law.COMPANION))
    _prepare(dual, trace.predictors.flatten(0, 1), seed)
    at_start = problem.market.coefficients(trace.time[0, :1], problem.start(1))
    variance = at_start.predictor_covariance.diagonal(dim1=-2, dim2=-1)
    travel = (problem.horizon * variance / dual.spread**2).sum(-1).mean().sqrt().clamp(min=0.1)
    size = mismatch(dual, trace)[0].std() / travel
    if not (size.isfinite() and dual.spread.isfinite().all()):
        raise Failure("the market's paths overflow. Check the units and the mean reversion.")
    dual.set_units(size)
    return dual


@torch.no_grad()
def feasible_policy(problem: Problem, recipe: PolicyRecipe, seed: int) -> FeasiblePolicy:
    policy: FeasiblePolicy = NETWORKS["policy", recipe.network](problem, recipe.width, recipe.depth)
    _, predictors, coefficients, _, _ = stacked_dates(problem, _pilot(seed))
    _prepare(policy, predictors, seed)
    static = policy.program.solve(predictors, coefficients, torch.zeros_like(predictors))
    policy.cap.copy_((1.5 * static.weights.max()).clamp(min=1))
    return policy


@torch.no_grad()
def distortion_dual(problem: Problem, recipe: DualRecipe, seed: int) -> DistortionDual:
    dual = DistortionDual(problem, recipe.width, recipe.depth)
    _prepare(dual, stacked_dates(problem, _pilot(seed)).predictors, seed)
    return dual


@torch.no_grad()
def life_network(problem: Problem, recipe: DualRecipe, seed: int) -> LifeNetwork:
    network = (LifeNetwork if problem.life else LumpSumNetwork)(problem, recipe.width, recipe.depth)
    steps = real_steps(problem, _pilot(seed))
    _prepare(network, torch.cat([step.state.predictors for step in steps]), seed)
    return network


def _pilot(seed: int) -> Shocks:
    return Shocks(seed, Bank.TRAINING, 0, 0, _PILOT_PATHS)


def _prepare(network: StateNetwork, predictors: torch.Tensor, seed: int) -> None:
    network.initialise(
        torch.Generator().manual_seed(int(np.random.SeedSequence(seed).generate_state(1)[0]))
    )
    if predictors.shape[1]:
        spread = predictors.std(0)
        network.centre.copy_(predictors.mean(0))
        moves = spread > 1e-10 * network.centre.abs()
        network.spread.copy_(torch.where(moves, spread, 1.0))
