"""Changes to the first date, whose residuals place today's optimal weights.

A *tilt* makes the dual misprice one asset. A *relaxation* lets the companion exceed one limit.
Both are chosen before their paths are drawn.

Proof: docs/lifetimes.md, "Today's spending and weights" and "Limits that bind today".
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from samegrid.engine.protocols import AnyPolicy
from samegrid.model.market import apply
from samegrid.model.rows import SLACK_ROUNDING, rows_at
from samegrid.model.state import State
from verify.kinds.cash_flows.first_date import FirstDate

_MOST_ASSETS, _MOST_ROWS = 20, 12
_SMALLEST_RESIDUAL = 1e-7  # of y; a smaller change would drown in rounding
# In units of weight.
_WIDEST_INTERVAL = 0.5
_PROBE, _LARGEST_RELAXATION, _MOVED = 1e-3, 0.25, 1e-10


class Relaxation(NamedTuple):
    """Weights that exceed one row and meet the others. They neither short nor borrow."""

    row: int
    weights: Tensor  # (n,)
    excess: float  # in the row's own units

    def then(self, network: Any) -> AnyPolicy:
        """The network's policy, but for today's weights."""

        def policy(time: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
            answer = network(time, *rest)
            spending, weights = (0 * time, answer) if isinstance(answer, Tensor) else answer
            return spending, torch.where(time[:, None] == 0, self.weights, weights)

        return policy


def choose_tilts(first: FirstDate, residual: float) -> Tensor:
    """Two tilts for each asset that can be placed, which misprice it alone. Each costs about the
    residual."""
    problem, covariance = first.law.state.problem, first.law.state.coefficients.covariance
    precision = torch.linalg.inv(problem.step_length * covariance.reshape(covariance.shape[-2:]))
    lengths, gamma = precision.diagonal().sqrt(), problem.risk_aversion
    size = math.sqrt(2 * gamma * max(residual / first.y, _SMALLEST_RESIDUAL))
    widths = size * lengths / (gamma * first.saved_share)
    assets = [i for i in widths.argsort()[:_MOST_ASSETS].tolist() if widths[i] < _WIDEST_INTERVAL]
    tilts = size * (precision / lengths[:, None])[assets]
    return torch.cat([tilts, -tilts])


def choose_relaxations(first: FirstDate, residual: float) -> list[Relaxation]:
    """For the rows that the companion touches. The gain grows with the excess and the cost with
    its square, so each is sized to cost about twice the residual."""
    state, solution = first.law.state, first.deflator.advice.solution
    problem, rows = state.problem, rows_at(state)
    touched = rows.slack(solution.weights, state.coefficients.loadings)[0] <= _MOVED
    fixed = problem.constraints_at(0).fixed
    dearest = (solution.multipliers[0] * rows.scales).argsort(descending=True, stable=True)
    candidates = [row for row in dearest.tolist() if touched[row] and not fixed[row]]
    sizes = {}
    for probe in _solved(first, dict.fromkeys(candidates, _PROBE))[:_MOST_ROWS]:
        move = apply(state.coefficients.loadings.mT, probe.weights - solution.weights)
        risk = float(move.norm()) * math.sqrt(problem.step_length) * first.saved_share
        room = math.sqrt(4 * max(residual / first.y, _SMALLEST_RESIDUAL) / problem.risk_aversion)
        sizes[probe.row] = min(_LARGEST_RELAXATION, _PROBE * max(1.0, room / risk))
    return _solved(first, sizes)


def _solved(first: FirstDate, sizes: dict[int, float]) -> list[Relaxation]:
    """The network's weights with each row relaxed by its size, where they are seen to qualify."""
    if not sizes:
        return []
    network, scales = first.deflator.network, rows_at(first.law.state).scales
    today = State.today(network.problem, len(sizes), scales.device)
    raised = scales.new_zeros(len(sizes), len(scales))
    raised[range(len(sizes)), list(sizes)] = scales.new_tensor(list(sizes.values()))
    household = first.deflator.household.starting_at(today)
    weights = network.advise(today, household, relaxation=raised * scales).choice.weights
    excess = -rows_at(today).slack(weights, today.coefficients.loadings)
    leverage = (-weights).amax(1).maximum(weights.sum(1) - 1)
    usable = torch.where(raised > 0, leverage[:, None], excess).amax(1) <= SLACK_ROUNDING
    return [
        Relaxation(row, weights[at], float(excess[at, row] * scales[row]))
        for at, row in enumerate(sizes)
        if usable[at] and excess[at, row] > _MOVED
    ]
