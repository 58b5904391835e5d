"""The training of Huh (2026): an anchor fit, then the plain objective on real-world paths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_modules.stage import StageModule, global_mean
from samegrid.engine.banks import Shocks
from samegrid.engine.real_world import real_steps
from samegrid.kinds.following import follow
from samegrid.kinds.frictionless.paper import DistortionDual, FeasiblePolicy, FeasibleShape
from samegrid.kinds.frictionless.step import log_discount, price_of_risk
from samegrid.model.market import Coefficients, apply
from samegrid.model.problem import Problem
from samegrid.model.rows import Prices, rows_of
from samegrid.networks.base import StateNetwork
from samegrid.runs.recipe import DualRecipe


class BackpropPrimalModule(StageModule):
    """Fits the static QP's weights, then maximises utility by backpropagation through time."""

    role = "policy"
    score_name = "minus_log_certainty_equivalent"
    figure_count = 1
    network: FeasiblePolicy

    def loss(self, shocks: Shocks) -> Tensor:
        if shocks.step > self.recipe.anchor_steps:
            return self.score(global_mean(self.figures(shocks))[None])
        problem = self.network.problem
        time, predictors, coefficients, traded, _ = stacked_dates(problem, shocks)
        static = self.network.program.solve(predictors, coefficients, torch.zeros_like(predictors))
        # A spread of wealth teaches the network that the anchor does not depend on it.
        wealth = problem.initial_wealth * (0.2 * traded[:, 0]).exp()
        return global_mean((self.network(time, wealth, predictors) - static.weights).square())

    def figures(self, shocks: Shocks) -> Tensor:
        problem = self.network.problem
        *_, last = follow(problem, self.network, shocks)
        log_wealth = last.log_wealth
        return problem.utility.value(log_wealth)[None]

    def score(self, means: Tensor) -> Tensor:
        return -self.network.problem.utility.log_equivalent(means[0])


class MomentDualModule(StageModule):
    """Fits the distortion that makes the frozen policy optimal, then maximises ``E[H^p]``."""

    role = "dual"
    score_name = "log_certainty_equivalent"
    figure_count = 1
    network: DistortionDual

    def __init__(self, network: DistortionDual, recipe: DualRecipe, policy: StateNetwork) -> None:
        super().__init__(network, recipe)
        self.policy = policy.requires_grad_(False)

    def loss(self, shocks: Shocks) -> Tensor:
        if shocks.step > self.recipe.anchor_steps:
            return self.score(global_mean(self.figures(shocks))[None])
        problem, program = self.network.problem, self.network.program
        time, predictors, coefficients, _, _ = stacked_dates(problem, shocks)
        if self.network.geometry is FeasibleShape.GENERAL:
            target = program.solve(
                predictors, coefficients, torch.zeros_like(predictors)
            ).multipliers
        else:
            weights = self.policy(time, torch.full_like(time, problem.initial_wealth), predictors)
            target = apply(program.hessian(coefficients), weights) - coefficients.premium
        candidate, tilt = self.network.raw_fields(time, predictors)
        errors = torch.cat([candidate - target, tilt.offset, tilt.bend.flatten(1)], dim=1)
        return global_mean(errors.square())

    def figures(self, shocks: Shocks) -> Tensor:
        problem = self.network.problem
        time, predictors, coefficients, traded, orthogonal = stacked_dates(problem, shocks)
        candidate, tilt = self.network.raw_fields(time, predictors)
        multipliers = self.network.restore(candidate, coefficients)
        prices = Prices(rows_of(problem.constraints, shocks.device), multipliers, ())
        theta = price_of_risk(problem, coefficients, prices.distortion)
        innovation = math.sqrt(problem.step_length) * apply(coefficients.traded, traded)
        steps = log_discount(problem, coefficients, prices.cost, theta, traded)
        steps = steps + tilt.log_density(innovation, orthogonal)
        return problem.utility.conjugate(steps.view(problem.steps, -1).sum(0))[None]

    def score(self, means: Tensor) -> Tensor:
        return self.network.problem.utility.dual_log_equivalent(means[0])


class StackedDates(NamedTuple):
    time: Tensor
    predictors: Tensor
    coefficients: Coefficients
    traded: Tensor
    orthogonal: Tensor


def stacked_dates(problem: Problem, shocks: Shocks) -> StackedDates:
    """All dates as one batch, the first date's paths first."""
    columns = [(s.time, s.predictors, z, w) for s, (z, w) in real_steps(problem, shocks)]
    time, predictors, traded, orthogonal = (torch.cat(part) for part in zip(*columns, strict=True))
    return StackedDates(
        time, predictors, problem.market.coefficients(time, predictors), traded, orthogonal
    )
