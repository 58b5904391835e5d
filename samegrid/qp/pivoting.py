"""The general solver: a dual active-set method on a whole batch at once."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from samegrid.model.constraints import Polyhedron
from samegrid.qp.kkt import KktSystem
from samegrid.qp.splitting import Splitting

TOLERANCE = 2e-14
_ROUNDS = 60
_POLISH_ROUNDS = 8
_CHUNK_ENTRIES = 2**20  # large, since a chunk's last few points take several rounds
_ASSETS_WORTH_SPLITTING = 8


class QpSolution(NamedTuple):
    weights: Tensor  # (N, n)
    multipliers: Tensor  # (N, rows), never negative
    active: Tensor  # (N, rows), bool
    signs: Tensor | None = None  # under a limit on gross exposure, its subgradient, (N, n)


class PivotSolver:
    """Any positive definite Hessian, shared (n, n) or one for each point (N, n, n)."""

    def __init__(self, polyhedron: Polyhedron, device: torch.device) -> None:
        self.system = KktSystem(polyhedron, device)
        self._splitting: Splitting | None = None

    def solve(
        self,
        hessian: Tensor,
        linear: Tensor,
        guess: Tensor | None = None,
        relaxation: Tensor | None = None,
    ) -> QpSolution:
        """``guess`` is an active set to start from; ``relaxation`` (N, rows) is added to g."""
        system = self.system
        scale = hessian_scale(hessian)
        hessian, linear = hessian / scale[..., None], linear / scale
        matrix, parts = system.matrix(hessian), []
        for part in _chunks(linear):
            limits = system.limits
            if relaxation is not None:
                limits = limits + self.to_slots(relaxation[part] / system.row_scales)
            if guess is None:
                estimate = self._estimate(hessian, linear[part])
                active = estimate > 0
            else:
                active = self.to_slots(guess[part])
                estimate = torch.zeros_like(active, dtype=linear.dtype)
            own = matrix if matrix.ndim == 2 else matrix[part]
            weights, margins, active = self._pivot(own, linear[part], limits, active, estimate)
            by_row = system.slot_of_row.expand(len(weights), -1)
            multipliers = torch.where(active, margins, 0.0).clamp_(min=0).gather(1, by_row)
            parts.append((weights, multipliers, active.gather(1, by_row)))
        weights, multipliers, active = (torch.cat(column) for column in zip(*parts, strict=True))
        return QpSolution(weights, multipliers.mul_(scale / system.row_scales), active)

    def response(self, hessian: Tensor, active: Tensor, change: Tensor) -> Tensor:
        """How the weights move when the linear term moves by ``change`` on a fixed active set."""
        scale = hessian_scale(hessian)
        matrix, change = self.system.matrix(hessian / scale[..., None]), change / scale
        slots, zero = self.to_slots(active), torch.zeros_like(self.system.limits)
        moves = [
            self.system.solve(
                matrix if matrix.ndim == 2 else matrix[part], change[part], zero, slots[part], False
            ).weights
            for part in _chunks(change)
        ]
        return torch.cat(moves)

    def to_slots(self, by_row: Tensor) -> Tensor:
        slots = by_row.new_zeros(len(by_row), len(self.system.limits))
        return slots.scatter_(1, self.system.slot_of_row.expand(len(by_row), -1), by_row)

    def _estimate(self, hessian: Tensor, linear: Tensor) -> Tensor:
        if hessian.ndim == 3 or len(hessian) < _ASSETS_WORTH_SPLITTING:
            return linear.new_zeros(len(linear), len(self.system.limits))
        if self._splitting is None or not torch.equal(self._splitting.hessian, hessian):
            self._splitting = Splitting(self.system, hessian)
        return self._splitting.guess(linear)

    def _pivot(
        self, matrix: Tensor, linear: Tensor, limits: Tensor, trial: Tensor, estimate: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Weights, margins and active slots. Each round works only on the points still unsolved.

        ``estimate`` holds non-negative multipliers. A round moves them towards the trial set's own
        until one reaches zero, and drops that row; if none does, it adds every violated row. The
        dual objective never falls, so only rounding can make this cycle.
        """
        tolerance = TOLERANCE * (1 + linear.abs().amax(1, keepdim=True))
        open_points = torch.arange(len(linear), device=linear.device)
        for round_ in range(_ROUNDS + _POLISH_ROUNDS):
            if round_ == _ROUNDS:
                trial = self._exact_active_sets(matrix, linear, limits.expand(len(linear), -1))
                estimate = torch.zeros_like(estimate)
            point = self.system.solve(matrix, linear, limits, trial)
            if round_ == 0:
                weights, margins, active = point.weights, point.margins, trial
            else:
                weights[open_points], margins[open_points], active[open_points] = *point, trial
            solved = point.margins.amin(1) >= -tolerance[:, 0]
            kept = (~solved & tolerance[:, 0].isfinite()).nonzero()[:, 0]
            if not len(kept):
                break
            open_points, linear, tolerance = open_points[kept], linear[kept], tolerance[kept]
            limits = limits if limits.ndim == 1 else limits[kept]
            matrix = matrix if matrix.ndim == 2 else matrix[kept]
            trial, estimate = _exchange(trial[kept], estimate[kept], point.margins[kept], tolerance)
        return weights, margins, active

    def _exact_active_sets(self, matrix: Tensor, linear: Tensor, limits: Tensor) -> Tensor:
        """One point at a time, as a least-distance problem (Lawson and Hanson's reduction)."""
        from scipy.optimize import nnls

        n, system = self.system.assets, self.system
        slots = system.slot_of_row.cpu().numpy()
        rows = np.vstack([-np.eye(n), np.eye(n), system.general.cpu().numpy()])[slots]
        nudged = limits + torch.nn.functional.pad(system.nudges, (2 * n, 0))
        roots = torch.linalg.cholesky(matrix[..., :n, :n])
        inverses = torch.linalg.inv(roots).expand(len(linear), n, n).cpu().numpy()
        active = np.zeros(limits.shape, dtype=bool)
        for point, (inverse, own_linear, own_limits) in enumerate(
            zip(inverses, linear.cpu().numpy(), nudged.cpu().numpy(), strict=True)
        ):
            whitened = rows @ inverse.T
            excess = whitened @ (inverse @ own_linear) - own_limits[slots]
            lengths = np.linalg.norm(whitened, axis=1)
            distance = max(1.0, (excess / lengths).max())
            columns = np.vstack([whitened.T, excess / distance]) / lengths
            shares, _ = nnls(columns, np.eye(n + 1)[n], maxiter=50 * len(slots))
            active[point, slots] = shares > 0
        return torch.from_numpy(active).to(linear.device)


def _exchange(
    trial: Tensor, estimate: Tensor, margins: Tensor, tolerance: Tensor
) -> tuple[Tensor, Tensor]:
    margins = margins.nan_to_num(-1.0)  # a singular trial set
    wrong = margins < -tolerance
    negative = wrong & trial
    reach = torch.where(negative, estimate / (estimate - margins), 2.0)
    step = reach.amin(1, keepdim=True)
    trial = torch.where(step > 1, trial | wrong, trial & (reach > step))
    moved = torch.lerp(estimate, margins, step.clamp(max=1)).clamp_(min=0)
    return trial, moved.mul_(trial)


def hessian_scale(hessian: Tensor) -> Tensor:
    """Dividing the objective by this puts multipliers, like slacks, in units of weight."""
    return hessian.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)


def _chunks(vectors: Tensor) -> list[slice]:
    size = max(64, _CHUNK_ENTRIES // vectors.shape[1])
    return [slice(first, first + size) for first in range(0, len(vectors), size)]


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, linear: Tensor, solver: PivotSolver, hessian: Tensor, solution: QpSolution
    ) -> Tensor:
        context.solved = solver, hessian, solution.active
        return solution.weights.clone()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        solver, hessian, active = context.solved
        # The response is a symmetric map, so it is its own adjoint.
        return solver.response(hessian, active, gradients[0]), None, None, None


def differentiable_weights(
    linear: Tensor, solver: PivotSolver, hessian: Tensor, solution: QpSolution
) -> Tensor:
    """The solution's weights, with their derivative in ``linear`` attached."""
    if not linear.requires_grad:
        return solution.weights
    weights: Tensor = _Differentiable.apply(linear, solver, hessian, solution)
    return weights
