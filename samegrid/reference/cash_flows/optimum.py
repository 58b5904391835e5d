"""The optimal policy, backwards by Carroll's (2006) method of endogenous grid points.

At each node of savings the weight solves its first-order condition, the Euler equation gives the
spending that goes with those savings, and their sum is the cash from which that choice is made.
Marginal value is kept as ``log V'^(-1/γ)``, which like a value is the log of an amount of money.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from samegrid.errors import Failure
from samegrid.model.constraints import Array
from samegrid.reference.cash_flows.dynamics import LifeDynamics, ReturnOutcomes
from samegrid.reference.cash_flows.grid import Cubic, power_mean

_MOST_NEWTON_STEPS = 60
_WEIGHT_TOLERANCE = 1e-5  # of the last step, whose square is about the error that is left
_SMALLEST_GAP = 1e-7  # between nodes of log cash; closer ones differ by little more than rounding


@dataclass(frozen=True, eq=False)
class Decision:
    """The best choices at one date, at each wage and each node of savings, (J, n)."""

    dynamics: LifeDynamics
    step: int
    weights: Array
    log_spending: Array | None  # None if nothing is spent, or everything

    def spent_share(self, row: int, log_cash: Array) -> Array:
        """The share of the cash on hand that is spent, at one row of the wage."""
        if self.log_spending is None:
            return np.full_like(log_cash, self.dynamics.life.spends)
        log_savings = self.dynamics.grid.log_wealth.copy()
        if not self.dynamics.needs_savings(self.step):
            log_savings[0] = -np.inf  # with less cash than this node's, all of it is spent
        log_spent = self.log_spending[row] + math.log(self.dynamics.step_length)
        nodes = np.logaddexp(log_savings, log_spent)
        apart = np.append(True, np.diff(np.maximum.accumulate(nodes)) > _SMALLEST_GAP)
        if apart.sum() < 2:
            return np.exp(np.full_like(log_cash, log_spent[0] - nodes[0]))
        spline = CubicSpline(nodes[apart], (log_spent - nodes)[apart])
        return np.exp(spline(log_cash.clip(nodes[0], nodes[apart][-1])).clip(max=0.0))

    def log_savings(self, log_cash: Array, share: Array) -> Array:
        """No savings at all are read at the grid's lowest node."""
        with np.errstate(divide="ignore"):
            log_savings = log_cash + np.log1p(-share)
        return np.where(share < 1, log_savings, self.dynamics.grid.log_wealth[0])

    def weight(self, row: int, log_savings: Array) -> Array:
        grid = self.dynamics.grid
        within = log_savings.clip(grid.log_wealth[0], grid.log_wealth[-1])
        return Cubic(grid, self.weights[row])(within).clip(*self.dynamics.weight_range(self.step))


def solve_backwards(dynamics: LifeDynamics) -> tuple[list[Decision], float]:
    """Each step's decision, and the log of the optimal certainty equivalent today."""
    problem, grid = dynamics.problem, dynamics.grid
    # Nobody lives at the horizon, so only the bequest counts there, if anything does.
    value = dynamics.log_bequest()
    marginal = _with_bequest(dynamics, problem.steps, value) if dynamics.weight_from[-2] else value
    weights = np.full(grid.shape, 0.5)
    decisions: list[Decision] = []
    for step in reversed(range(problem.steps)):
        if dynamics.weight_from[step + 1]:
            outcomes = dynamics.before_return(step, marginal, -dynamics.risk_aversion)
            weights = _best_weights(dynamics, step, outcomes, weights)
            marginal = _marginal_of_savings(dynamics, outcomes, weights)
            value = dynamics.before_return(step, value, dynamics.power).mean(
                weights, dynamics.power
            )
        saves = dynamics.life.spends and dynamics.weight_from[step + 1]
        log_spending = marginal + _log_urgency(dynamics, step) if saves else None
        decisions.insert(0, Decision(dynamics, step, weights, log_spending))
        wealth = np.exp(grid.log_wealth) if step else np.array([float(problem.initial_wealth)])
        value, marginal = _alive(decisions[0], wealth, value, marginal)
        if step:
            value = dynamics.value_on_arrival(step, value)
            marginal = _with_bequest(dynamics, step, marginal)
    return decisions, float(value[grid.todays_row, 0])


def _log_urgency(dynamics: LifeDynamics, step: int) -> float:
    """Log spending less the marginal value's form, by the Euler equation ``w U'(c) = h V'``."""
    weight = dynamics.life.spending_weights[step] / dynamics.step_length
    return math.log(weight) / dynamics.risk_aversion


def _alive(decision: Decision, wealth: Array, value: Array, marginal: Array) -> tuple[Array, Array]:
    """The value and the marginal value of wealth before a date's income, from those of savings."""
    dynamics, step = decision.dynamics, decision.step
    incomes, chances = dynamics.incomes(step)
    log_cash = np.log(wealth + dynamics.step_length * incomes)
    if dynamics.life.spends:
        rows = range(log_cash.shape[1])
        share = np.stack([decision.spent_share(row, log_cash[:, row]) for row in rows], axis=1)
        log_spending = log_cash + np.log(share / dynamics.step_length)
        saved = Cubic(dynamics.grid, value)(decision.log_savings(log_cash, share))
        value = dynamics.value_of_step(step, log_spending, saved)
        marginal = log_spending - _log_urgency(dynamics, step)
    else:
        value, marginal = (Cubic(dynamics.grid, table)(log_cash) for table in (value, marginal))
    return (
        power_mean(value, chances, dynamics.power),
        power_mean(marginal, chances, -dynamics.risk_aversion),
    )


def _with_bequest(dynamics: LifeDynamics, step: int, marginal: Array) -> Array:
    """Add the marginal value of wealth to those who died since the date before."""
    life = dynamics.life
    if not life.bequest_weights[step]:
        return marginal
    weights = np.array([life.alive[step] > 0, life.bequest_weights[step] / life.bequest_years])
    both = np.stack([marginal, dynamics.log_bequest()])
    return power_mean(both, weights, -dynamics.risk_aversion)


def _marginal_of_savings(dynamics: LifeDynamics, outcomes: ReturnOutcomes, weights: Array) -> Array:
    growth = outcomes.growth(weights)
    level = outcomes.with_slope(growth)[0] - np.log(growth) / dynamics.risk_aversion
    return power_mean(level, dynamics.return_chances, -dynamics.risk_aversion)


def _best_weights(
    dynamics: LifeDynamics, step: int, outcomes: ReturnOutcomes, guess: Array
) -> Array:
    """Where the excess return's mean under marginal value is 0: Newton's method in a bracket."""
    least, most = dynamics.weight_range(step)
    weights, excess, aversion = (
        guess.clip(least, most),
        dynamics.excess_returns,
        dynamics.risk_aversion,
    )
    low, high = np.full_like(weights, -np.inf), np.full_like(weights, np.inf)
    for _ in range(_MOST_NEWTON_STEPS):
        growth = outcomes.growth(weights)
        level, slope = outcomes.with_slope(growth)
        prices = np.exp(aversion * (level.min(axis=0) - level))
        prices *= dynamics.return_chances[:, None, None]
        prices /= prices.sum(axis=0)
        gain = (prices * excess).sum(axis=0)
        fall = aversion * (prices * (excess - gain) * slope * excess / growth).sum(axis=0)
        low, high = np.where(gain > 0, weights, low), np.where(gain > 0, high, weights)
        moved = (weights + gain / fall.clip(min=1e-30)).clip(least, most)
        small = np.abs(moved - weights) < _WEIGHT_TOLERANCE
        halfway = (low.clip(min=least) + high.clip(max=most)) / 2
        moved = np.where(small | ((low < moved) & (moved < high)), moved, halfway)
        settled, weights = np.abs(moved - weights).max() < _WEIGHT_TOLERANCE, moved
        if settled:
            return weights
    raise Failure(f"the reference found no best weight at step {step}. Try more nodes.")
