"""The networks of Huh (2026): a policy with a feasible head, a dual with a restored distortion."""

import math
from enum import Enum, auto

import numpy as np
import torch
from torch import Tensor

from samegrid.kinds.frictionless.dual import Dual, DualOutput
from samegrid.kinds.frictionless.tilt import Tilt, bounded
from samegrid.model.constraints import Polyhedron
from samegrid.model.market import Coefficients, apply
from samegrid.model.problem import Problem
from samegrid.networks.base import StateNetwork
from samegrid.qp.pivoting import differentiable_weights
from samegrid.restoration import simplex_multipliers

_PREMIUM_UNIT = 0.1
_DISTORTION_LIMIT = 2.0


class FeasibleShape(Enum):
    ORTHANT = auto()
    SIMPLEX = auto()
    BOX = auto()
    GENERAL = auto()


def geometry_of(constraints: Polyhedron) -> FeasibleShape:
    constraints.require_linear("the paper's recipe", "Use recipe=default.")
    constraints.require_unchanging("the paper's recipe")
    matrix, limits = constraints.matrix, constraints.limits
    assets = matrix.shape[1]
    floors = -np.eye(assets)
    if np.array_equal(matrix, floors) and not limits.any():
        return FeasibleShape.ORTHANT
    if np.array_equal(matrix, np.vstack([floors, np.ones(assets)])) and not limits[:-1].any():
        return FeasibleShape.SIMPLEX
    if np.array_equal(matrix[::2], floors) and np.array_equal(matrix[1::2], -floors):
        return FeasibleShape.BOX
    return FeasibleShape.GENERAL


class FeasiblePolicy(StateNetwork):
    """Sigmoids on a box or an orthant, a softmax on a simplex, a projection on anything else."""

    kind = "feasible"
    cap: Tensor
    limits: Tensor

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        super().__init__(problem, width, depth, len(problem.market.assets), extra_inputs=1)
        self.geometry = geometry_of(problem.constraints)
        # The orthant has no upper limit, and a sigmoid needs one.
        self.register_buffer("cap", torch.ones((), dtype=torch.float64))
        self.register_buffer("limits", torch.tensor(problem.constraints.limits), persistent=False)

    def forward(self, time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        log_wealth = (wealth / self.problem.initial_wealth).log()[:, None]
        raw = self.outputs(torch.cat([self.inputs(time, predictors), log_wealth], dim=1))
        if self.geometry is FeasibleShape.ORTHANT:
            return self.cap.abs() * raw.sigmoid()
        if self.geometry is FeasibleShape.BOX:
            return torch.lerp(-self.limits[::2], self.limits[1::2], raw.sigmoid())
        if self.geometry is FeasibleShape.SIMPLEX:
            return self.limits[-1] * torch.nn.functional.pad(raw, (0, 1)).softmax(1)[:, :-1]
        raw = bounded(raw, 100.0)
        solver = self.program.linear_solver(raw.device)
        identity = torch.eye(raw.shape[1], dtype=raw.dtype, device=raw.device)
        return differentiable_weights(raw, solver, identity, solver.solve(identity, raw.detach()))


class ProjectedPolicy(FeasiblePolicy):
    """The projection on any polyhedron. Unlike a sigmoid or a softmax, it reaches the faces."""

    kind = "projected"

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        super().__init__(problem, width, depth)
        self.geometry = FeasibleShape.GENERAL


class DistortionDual(Dual):
    """Outputs a bounded distortion and a linear-quadratic tilt. Its companion is the static QP.

    Where restoration has no closed form, the network outputs the multipliers themselves.
    """

    kind = "distortion"
    rows: Tensor

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        geometry = geometry_of(problem.constraints)
        traded = problem.constraints.matrix.shape[geometry is not FeasibleShape.GENERAL]
        super().__init__(problem, width, depth, traded + 2 * len(problem.market.predictors))
        self.geometry, self.traded = geometry, traded
        self.register_buffer("rows", torch.tensor(problem.constraints.matrix), persistent=False)

    def raw_fields(self, time: Tensor, predictors: Tensor) -> tuple[Tensor, Tilt]:
        """The candidate before restoration, and the tilt."""
        count, h = predictors.shape[1], self.problem.step_length
        traded, linear, quadratic = self.outputs(self.inputs(time, predictors)).split(
            [self.traded, count, count], dim=1
        )
        tilt = Tilt(
            offset=math.sqrt(h) * bounded(_PREMIUM_UNIT * linear, 3.0),
            coupling=predictors.new_zeros(len(predictors), count, count),
            bend=torch.diag_embed(_PREMIUM_UNIT * quadratic),
            loadings=math.sqrt(h) * torch.eye(count, dtype=linear.dtype, device=linear.device),
        )
        return bounded(_PREMIUM_UNIT * traded, _DISTORTION_LIMIT), tilt

    def restore(self, candidate: Tensor, coefficients: Coefficients) -> Tensor:
        """Least-cost multipliers for the nearest feasible distortion."""
        if self.geometry is FeasibleShape.SIMPLEX:
            floors, total = simplex_multipliers(candidate)
            return torch.cat([floors, total.reshape(-1, 1)], dim=1)
        if self.geometry is FeasibleShape.BOX:
            return torch.stack([candidate, -candidate], dim=2).flatten(1).clamp(min=0)
        if self.geometry is FeasibleShape.ORTHANT:
            # Moreau: the Σ⁻¹-projection is d + Σπ, where π ≥ 0 maximises -d·π - ½ πᵀΣπ.
            solver, covariance = (
                self.program.linear_solver(candidate.device),
                coefficients.covariance,
            )
            solution = solver.solve(covariance, -candidate.detach())
            weights = differentiable_weights(-candidate, solver, covariance, solution)
            candidate = candidate + apply(covariance, weights)
        return candidate.clamp(min=0)

    def step(self, time: Tensor, predictors: Tensor, coefficients: Coefficients) -> DualOutput:
        candidate, tilt = self.raw_fields(time, predictors)
        hedge = torch.zeros_like(predictors)
        static = self.program.solve(predictors, coefficients, hedge)
        return DualOutput(self.restore(candidate, coefficients), tilt, hedge, tilt.coupling, static)
