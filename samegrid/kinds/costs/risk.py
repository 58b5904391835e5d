"""The trading program under limits on tracking error and volatility."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.kinds.costs.packed import solve_packed
from samegrid.kinds.costs.program import TradePlan, solve_program
from samegrid.kinds.costs.ranges import Ranges
from samegrid.model.holdings import CostRates
from samegrid.model.market import apply
from samegrid.model.problem import Problem
from samegrid.qp.balls import Ball, Point, Program, Start, distance, of_points
from samegrid.qp.projection import nearest

# Each search costs several programs, so a trade may stop short of a limit by twice this share.
_SHORT = 5e-7


def solve_within_risk(
    features: MarketFeatures,
    ranges: Ranges,
    linear: Tensor,
    penalties: Tensor,
    holdings: Tensor,
    costs: CostRates,
    stops: tuple[Tensor, Tensor],
    quick: bool = False,
) -> tuple[TradePlan, Tensor]:
    """As `solve_program`, and the yearly multiplier of each limit on risk, (N, limits)."""
    problem, hessian = features.problem, features.hessian
    if not (on_risk := ranges.on_risk):
        plan = solve_program(ranges, hessian, linear, penalties, holdings, costs, stops, quick)
        return plan, linear[:, :0]
    (count, assets), now = linear.shape, features.coefficients
    program: Program = _Trading(ranges, hessian, holdings, costs, stops)
    for norm in on_risk:
        centre = linear.new_tensor(norm.centre)
        program = Ball(
            program,
            pad(hessian @ centre, (0, assets)).expand(count, -1),
            linear.new_full((count,), norm.limit * (1 - _SHORT)),
            _SHORT * norm.limit,
            partial(distance, now.covariance, centre),
        )
    terms = torch.cat([linear, penalties.expand_as(linear)], dim=1)
    start = Start(None, linear.new_ones(count, len(on_risk)))
    point = program(terms, (), torch.arange(count, device=linear.device), start)
    prices, own = point.multipliers.tensor_split([-len(on_risk)], dim=1)
    solved = point.active[:, 0]
    for norm in on_risk:
        exposure = apply(now.loadings.mT, point.weights - linear.new_tensor(norm.centre))
        solved = solved & (exposure.norm(dim=1) < norm.limit + 1e-12 * norm.scale)
    return TradePlan(point.weights, prices, solved), problem.risk_aversion * own


def inside_risk(problem: Problem, step: int, weights: Tensor) -> Tensor:
    """Feasible ``weights`` (1, n), or under limits on risk feasible ones well inside those."""
    limits = problem.constraints_at(step)
    stated = (norm for norm in limits.norms if norm.on_risk and norm.name not in limits.lifted)
    centres = [norm.centre.tolist() for norm in stated]
    if not centres:
        return weights
    start = problem.start(len(centres), weights.device)
    time = start.new_full((len(start),), problem.time(step))
    least = nearest(problem, time, start, weights.new_tensor(centres))
    return least.mean(0, keepdim=True)


@dataclass(frozen=True)
class _Trading:
    """A `Program` whose terms are the linear term and then the penalties.

    In the place of an active set, its points say whether they were solved.
    """

    ranges: Ranges
    hessian: Tensor
    holdings: Tensor
    costs: CostRates
    stops: tuple[Tensor, Tensor]

    def __call__(
        self, terms: Tensor, along: Sequence[Tensor], points: Tensor, start: Start
    ) -> Point:
        n, groups = self.ranges.assets, self.ranges.groups
        hessian, (linear, penalties) = of_points(self.hessian, points), terms.chunk(2, dim=1)
        stops = self.stops[0][points], self.stops[1][points]
        weights, prices, solved = solve_program(
            self.ranges, hessian, linear, penalties, self.holdings[points], self.costs, stops
        )
        # The derivative only steers the search, so it may leave out how trades change φ.
        unit = hessian.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
        traded = (prices[:, :n].abs() - penalties).abs() < 1e-10 * unit
        unknown = torch.cat([traded, prices[:, n:].abs() > 1e-10 * unit], dim=1)
        matrix = pad(hessian / unit[..., None], (0, len(groups), 0, len(groups)))
        matrix[..., n:, :n], matrix[..., :n, n:] = groups, groups.T
        matrix.diagonal(dim1=-2, dim2=-1)[..., n:] = -1e-11
        changes = torch.stack(list(along))
        sides = (changes[..., :n] - prices[:, :n].sign() * changes[..., n:]) / unit
        moves = solve_packed(matrix, unknown, pad(sides, (0, len(groups))))[..., :n]
        return Point(weights, prices, solved[:, None], weights[:, :0], moves.transpose(0, 1))
