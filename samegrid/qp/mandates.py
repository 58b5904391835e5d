"""The program under limits on norms: a reduced polyhedron, inside a ball for each limit on risk."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from samegrid.model.constraints import FeasibleSet
from samegrid.qp.balls import Ball, Point, Program, Start, distance, of_points
from samegrid.qp.pivoting import PivotSolver, QpSolution, hessian_scale
from samegrid.qp.reduced import Reduced
from samegrid.qp.regions import RegionCache

_BUCKETS = 2**16
_TOLERANCE, _LOOSEST = 2e-13, 500.0  # in units of weight, and in tolerances


def solver_for(
    constraints: FeasibleSet, risk_aversion: float, device: torch.device
) -> "PivotSolver | MandateSolver":
    """Bands on active weights double up with the plain bounds, so they are reduced too."""
    if constraints.norms or "max_active_weight" in constraints.document:
        return MandateSolver(constraints, risk_aversion, device)
    return PivotSolver(constraints, device)


class MandateSolver:
    """As `PivotSolver`. Under a limit on risk the Hessian must be ``risk_aversion × Σ``."""

    def __init__(
        self, constraints: FeasibleSet, risk_aversion: float, device: torch.device
    ) -> None:
        self.risk_aversion, self.reduced = risk_aversion, Reduced(constraints, device)
        self.pivots = PivotSolver(self.reduced.polyhedron, device)
        self.on_risk = [norm for norm in constraints.norms if norm.on_risk]
        self.centres = [torch.tensor(norm.centre, device=device) for norm in self.on_risk]

    def solve(
        self,
        hessian: Tensor,
        linear: Tensor,
        guess: Tensor | None = None,
        relaxation: Tensor | None = None,
    ) -> QpSolution:
        """``guess`` is not used: the rows' active set does not determine the reduced one."""
        return self.solve_along(hessian, linear, (), relaxation)[0]

    def solve_along(
        self,
        hessian: Tensor,
        linear: Tensor,
        along: Sequence[Tensor],
        relaxation: Tensor | None = None,
    ) -> tuple[QpSolution, list[Tensor]]:
        """Also the weights' derivative along each change of ``linear``."""
        reduced, lifted = self.reduced, self.reduced.hessian(hessian)
        limits, owners = reduced.relaxed(relaxation)

        def program(terms: Tensor, along: Sequence[Tensor], points: Tensor, start: Start) -> Point:
            own = of_points(lifted, points)
            raised = None if relaxation is None else limits[points] - reduced.limits
            solution = self.pivots.solve(own, reduced.linear(terms), start.active, raised)
            moves = [self.pivots.response(own, solution.active, reduced.linear(a)) for a in along]
            return point_of(solution, moves)

        centres = [hessian @ centre for centre in self.centres]
        shrinks = linear.new_ones(len(linear), len(centres))
        point = self.within_balls(program, hessian, centres, len(linear), relaxation)(
            linear, along, torch.arange(len(linear), device=linear.device), Start(None, shrinks)
        )
        return self.read(point, owners)

    def within_balls(
        self,
        program: Program,
        hessian: Tensor,
        centres: Sequence[Tensor],
        count: int,
        relaxation: Tensor | None = None,
    ) -> Program:
        """``centres`` are each ball's ``hessian @ centre``, as terms of ``program``."""
        covariance = hessian / self.risk_aversion
        for index, norm in enumerate(self.on_risk):
            radius = hessian.new_full((count,), norm.limit)
            if relaxation is not None:
                radius += relaxation[:, index - len(self.on_risk)]
            measure = partial(self._measure, covariance, self.centres[index])
            centre = centres[index].expand(count, -1)
            program = Ball(program, centre, radius, _TOLERANCE * norm.scale, measure, _LOOSEST)
        return program

    def read(self, point: Point, owners: Tensor) -> tuple[QpSolution, list[Tensor]]:
        if self.on_risk:
            # A ball prices distance in Σ as if Σ were the Hessian.
            point.multipliers[:, -len(self.on_risk) :] *= self.risk_aversion
        solution = self.reduced.solution(point.weights, point.multipliers, owners)
        return solution, list(self.reduced.weights(point.moves).unbind(1))

    def _measure(
        self, covariance: Tensor, centre: Tensor, variables: Tensor, points: Tensor
    ) -> tuple[Tensor, Tensor]:
        square, normal = distance(covariance, centre, self.reduced.weights(variables), points)
        return square, self.reduced.linear(normal)


class MandateCache:
    """As `RegionCache`, for ``linear = offset + features @ directions`` and a fixed Hessian."""

    def __init__(
        self, solver: MandateSolver, hessian: Tensor, offset: Tensor, directions: Tensor
    ) -> None:
        self.solver, self.hessian = solver, hessian
        reduced, balls = solver.reduced, len(solver.centres)
        # A ball shrinks the offset too, and mixes in its centre; each becomes a feature.
        pulls = [hessian @ centre for centre in solver.centres if centre.any()]
        extra = [offset, *pulls] if balls else []
        basis = reduced.linear(torch.vstack([directions, *extra]))
        origin = reduced.linear(offset * (not balls))
        self.regions = RegionCache(
            solver.pivots, reduced.hessian(hessian), origin, basis, len(directions)
        )
        units = torch.eye(len(basis), dtype=basis.dtype, device=basis.device)
        self._centres = [units[-1] * bool(centre.any()) for centre in solver.centres]
        self._extra = offset.new_tensor([1.0, 0.0][: len(extra)])
        # A search starts from the shrinks last found in its cell of a hashed grid.
        reach = directions.abs().amax(1) / hessian_scale(hessian)
        self._cells_per_unit = reach * (256, 256, 12, 4)[min(len(directions) // 2, 3)]
        self._mixers = (torch.arange(len(directions), device=offset.device) * 40503 + 7919) ** 2
        self._last_shrinks = offset.new_ones(_BUCKETS, balls)

    def solve_along(
        self, features: Tensor, along: Sequence[Tensor], guess: Tensor | None = None
    ) -> tuple[QpSolution, list[Tensor]]:
        """Also the weights' derivative along each change of the features.

        ``guess`` is not used, as in `MandateSolver.solve`.
        """
        solver, count = self.solver, len(features)
        terms = torch.cat([features, self._extra.expand(count, -1)], dim=1)
        along = [torch.nn.functional.pad(change, (0, len(self._extra))) for change in along]
        program = solver.within_balls(self._program, self.hessian, self._centres, count)
        cells = (features * self._cells_per_unit).floor_().long()
        buckets = (cells * self._mixers).sum(1) & (_BUCKETS - 1)
        start = Start(None, self._last_shrinks[buckets])
        point = program(terms, along, torch.arange(count, device=terms.device), start)
        self._last_shrinks[buckets] = point.shrinks
        return solver.read(point, solver.reduced.owners)

    def _program(
        self, terms: Tensor, along: Sequence[Tensor], points: Tensor, start: Start
    ) -> Point:
        if self.regions.rows:
            return point_of(*self.regions.solve_along(terms, along, start.active))
        free, none = torch.linalg.solve(self.hessian, self.regions.directions.T).T, terms[:, :0]
        return point_of(QpSolution(terms @ free, none, none.bool()), [a @ free for a in along])


def point_of(solution: QpSolution, moves: list[Tensor]) -> Point:
    """A polyhedral solution as a `Program` returns it."""
    weights = solution.weights
    stacked = torch.stack(moves, dim=1) if moves else weights[:, None][:, :0]
    return Point(weights, solution.multipliers, solution.active, weights[:, :0], stacked)
