"""The exact loss of a rule in wealth, or in one predictor, however remote the states that cause it.

The utility D that a rule loses from date k on, over ``X^(1-γ)``, is zero at the horizon, and

    D_k = q*_k × the step's shortfall + E (X'/X)^(1-γ) × E' D_{k+1},

where E' weighs the Gaussian step by ``(X'/X)^(1-γ)``, which only moves its mean. No term is
negative, so a tiny loss keeps its digits. D is held as its mean over cells, whose edges include the
rule's jumps.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import ndtr

from samegrid.errors import Failure, InputError
from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from samegrid.reference.bellman import Bellman
from samegrid.reference.grid import PredictorGrid
from samegrid.reference.policy_error import Policy
from samegrid.reference.recursion import backward, covering_box

_REACH, _OPTIMUM_NODES = 14.0, 801  # standard deviations of a predictor
_LOG_WEALTH, _EVEN_LOG_WEALTH = 20.0, 0.3  # cells widen in proportion beyond the second
_POINT = 1e-3  # the start is a cell this much of the others' width
_LARGEST, _NEGLIGIBLE_BP = 1e150, 1e-3


class RuleRecursion:
    """For a problem file's market with no predictor, where a rule may read time and wealth; or
    with one, where it may read time and that predictor.

    >>> from samegrid import load_problem
    >>> problem = load_problem("merton")
    >>> cash = lambda time, wealth, predictors: torch.zeros(len(time), 5)
    >>> RuleRecursion(problem, cells=50).loss_bp_per_year(cash) > 0
    True
    """

    def __init__(self, problem: Problem, cells: int = 800) -> None:
        market = problem.market.factor_form()
        if market is None or len(market.predictors) > 1 or problem.costs:
            raise InputError(
                "a rule's exact loss needs a problem file's market with at most one predictor, "
                "and no costs."
            )
        self.problem, self._in_wealth = problem, not market.predictors
        self._bellman = Bellman(problem, market, problem.constraints)
        low, high = covering_box(self._bellman, _REACH)
        self._continuations = backward(
            self._bellman, PredictorGrid.spanning(low, high, _OPTIMUM_NODES)
        )
        if self._in_wealth:
            end = math.asinh(_LOG_WEALTH / _EVEN_LOG_WEALTH)
            self._edges = _EVEN_LOG_WEALTH * np.sinh(np.linspace(-end, end, cells + 1))
        else:
            self._edges = np.linspace(low[0], high[0], cells + 1)

    def loss_bp_per_year(self, policy: Policy, jumps: Sequence[float] = ()) -> float:
        """``jumps`` are the levels of wealth, or of the predictor, at which the rule jumps.

        A loss too large for a float is infinite.
        """
        coarse, fine = (
            self._loss(policy, self._edges_with(self._edges[::every], jumps)) for every in (2, 1)
        )
        if math.isfinite(fine) and abs(fine - coarse) > min(fine, coarse) + _NEGLIGIBLE_BP:
            raise Failure(
                f"the rule's loss has not settled: {coarse:.4g} bp a year on half of the cells, "
                f"and {fine:.4g} on all. Use more cells."
            )
        # The error goes with the square of a cell's width.
        return fine * math.cbrt(fine / coarse) if 0 < coarse * fine < math.inf else fine

    def _loss(self, policy: Policy, edges: Array) -> float:
        problem = self.problem
        start = 0.0 if self._in_wealth else float(self._bellman.start[0, 0])
        excess, kept = np.zeros(len(edges) - 1), (b"", np.empty(0))
        for step in reversed(range(problem.steps)):
            cells = edges if step else start + _POINT * np.diff(edges).min() * np.array([-0.5, 0.5])
            centres = (cells[1:] + cells[:-1]) / 2
            states = centres[:, None][:, : 1 - self._in_wealth]
            weights = self._weights(policy, step, centres, states)
            best = self._bellman.at(step).optimise(self._continuations[step], states)
            if kept[0] != weights.tobytes():
                means, deviations = self._step(centres, states, weights)
                kept = weights.tobytes(), _transitions(means, np.diff(cells), deviations, edges)
            with np.errstate(over="ignore"):
                growth = np.exp(self._bellman.log_growth(states, weights)).clip(max=_LARGEST)
                shortfall = self._bellman.shortfall(
                    self._continuations[step], states, best, weights
                )
                own = np.exp(best.log_continuation) * shortfall.clip(0, _LARGEST)
            excess = (own + growth * (kept[1] @ excess)).clip(max=_LARGEST)
        if excess[0] > math.sqrt(_LARGEST):
            return math.inf
        power = problem.risk_aversion - 1
        ratio = excess[0] / math.exp(best.log_continuation[0])
        return (
            1e4 * (math.log1p(power * ratio) / power if power else float(ratio)) / problem.horizon
        )

    def _edges_with(self, edges: Array, jumps: Sequence[float]) -> Array:
        levels = np.array(jumps, dtype=float)
        if self._in_wealth:
            levels = np.log(levels / self.problem.initial_wealth)
        else:
            levels = self._bellman.states(levels[:, None])[:, 0]
        levels = levels[(levels > edges[1]) & (levels < edges[-2])]
        # Each jump takes the place of the nearest edge, which leaves no sliver of a cell.
        replaced = np.abs(edges[:, None] - levels).argmin(axis=0)
        return np.union1d(np.delete(edges, replaced), levels)

    def _weights(self, policy: Policy, step: int, centres: Array, states: Array) -> Array:
        problem = self.problem
        time = torch.full((len(centres),), problem.time(step), dtype=torch.float64)
        predictors = torch.tensor(self._bellman.predictors(states))
        wealth = problem.initial_wealth * torch.tensor(centres * self._in_wealth).exp()
        with torch.no_grad():
            weights = torch.as_tensor(policy(time, wealth, predictors)).double()
            for factor in () if self._in_wealth else (0.01, 100.0):
                other = torch.as_tensor(policy(time, factor * wealth, predictors)).double()
                if not torch.allclose(weights, other, rtol=0, atol=1e-12):
                    raise InputError(
                        "with a predictor, a rule's exact loss needs it to ignore wealth."
                    )
        return weights.numpy()

    def _step(self, centres: Array, states: Array, weights: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the next state, weighed by ``X^(1-γ)``."""
        bellman, h = self._bellman, self.problem.step_length
        if not self._in_wealth:
            return (bellman.drifted(states) + bellman.shift(weights))[:, 0], np.ones(len(states))
        variance = h * (weights @ bellman.covariance * weights).sum(axis=1)
        drift = h * (bellman.market.rate + weights @ bellman.market.premium)
        return centres + drift + (0.5 - self.problem.risk_aversion) * variance, np.sqrt(variance)


def _transitions(means: Array, widths: Array, deviations: Array, edges: Array) -> Array:
    """The chance of each cell, from a uniform of these widths plus a Gaussian, (sources, cells).

    Spreading over the two cells adds a variance of width²/6, which is taken off the Gaussian's.
    The outer cells take all that lies beyond them.
    """
    width = widths[:, None]
    deviation = np.sqrt((deviations[:, None] ** 2 - width**2 / 6).clip(min=(1e-6 * width) ** 2))
    beyond = edges[1:-1] - means[:, None]

    def rounding(distance: Array) -> Array:
        """``E (distance + deviation Z)₊ - distance₊``, which is small on both sides."""
        far = np.minimum(np.abs(distance) / deviation, 40.0)
        return np.asarray(
            deviation * (np.exp(-far * far / 2) / math.sqrt(2 * math.pi) - far * ndtr(-far))
        )

    # The two parts of the distribution function are differenced apart, to keep both tails.
    ramp = (beyond / width + 0.5).clip(0, 1)
    tails = (rounding(beyond + width / 2) - rounding(beyond - width / 2)) / width
    chances = np.diff(ramp, prepend=0, append=1) + np.diff(tails, prepend=0, append=0)
    return np.asarray(chances.clip(min=0))
