"""The value of a rule that has no memory, by the same backward averages as the optimum's."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from samegrid.errors import InputError
from samegrid.model.constraints import Array
from samegrid.reference.cash_flows.dynamics import LifeDynamics, ReturnOutcomes
from samegrid.reference.cash_flows.grid import Cubic, lagrange_shares, power_mean

_ARGUMENTS = ("time", "wealth", "predictors", "income", "wage")
_TOLERATED_BREACH = 1e-6
_ROUNDING = 1e-12
_WEIGHT_NODES = 9
_PROBED_WAGES = np.exp([-3.0, -1.0, -0.3, 0.0, 0.3, 1.0, 3.0])[:, None]


class MarkovRule:
    """A user's function, asked on arrays of states whose money is in units of the wage."""

    def __init__(self, function: Callable[..., Any]) -> None:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters
        for name, parameter in parameters.items():
            if name not in _ARGUMENTS and parameter.default is parameter.empty:
                raise InputError(
                    f"the reference values a rule that asks by name for {', '.join(_ARGUMENTS)}; "
                    f"this one asks for {name}."
                )
        self._function, self._names = function, [name for name in parameters if name in _ARGUMENTS]

    def __call__(
        self, dynamics: LifeDynamics, step: int, wealth: Array, income: Array, wage: Array
    ) -> tuple[Array, Array]:
        """The share of the cash on hand that is spent, and the weight."""
        wealth, income, wage = np.broadcast_arrays(wealth, income, wage)
        state = {
            "time": np.full(wealth.size, dynamics.problem.time(step)),
            "wealth": (wealth * wage).ravel(),
            "predictors": np.zeros((wealth.size, 0)),
            "income": (income * wage).ravel(),
            "wage": wage.ravel(),
        }
        with torch.no_grad():
            answer = self._function(**{name: torch.tensor(state[name]) for name in self._names})
        if isinstance(answer, tuple):
            spending, weights = (_shaped(part, wealth.shape) for part in answer)
        elif dynamics.life.spends:
            raise InputError(
                "the problem has spending, so the rule must return (spending, weights)."
            )
        else:
            spending, weights = np.zeros(wealth.shape), _shaped(answer, wealth.shape)
        least, most = dynamics.weight_range(step)
        if not (breach := np.maximum(least - weights, weights - most).max()) <= _TOLERATED_BREACH:
            raise InputError(f"the policy breaks a limit by {breach:.3g} at step {step}.")
        if not (spending >= 0).all() or (spending.any() and not dynamics.life.spends):
            allowed = "0 or more" if dynamics.life.spends else "0, since the problem has none"
            raise InputError(f"the rule's spending must be {allowed}; it is not at step {step}.")
        share = dynamics.step_length * spending / (wage * (wealth + dynamics.step_length * income))
        return np.where(share < 1 - _ROUNDING, share, 1.0), weights.clip(least, most)

    def scales_with_wage(self, dynamics: LifeDynamics) -> bool:
        """Whether it chooses alike when the wage and all money change in proportion."""
        wealth = np.exp(dynamics.grid.log_wealth)
        for step in range(1, dynamics.problem.steps):
            income = dynamics.life.wage_income[step : step + 1]
            choices = np.stack(self(dynamics, step, wealth, income, _PROBED_WAGES))
            if np.ptp(choices, axis=1).max() > 1e-9:
                return False
        return True


def _shaped(answer: Any, shape: tuple[int, ...]) -> Array:
    values = np.asarray(answer, dtype=float)
    if values.size not in (1, np.prod(shape)):
        raise InputError(
            f"on {np.prod(shape)} states the rule must return one spending and one weight for "
            f"each; got the shape {values.shape}."
        )
    return np.full(shape, values.item()) if values.size == 1 else values.reshape(shape)


def rule_value(dynamics: LifeDynamics, rule: MarkovRule) -> float:
    """The log of the rule's certainty equivalent today; minus infinity if it can end in ruin."""
    reachable = _reachable_wealth(dynamics, rule)
    if reachable is None:
        return -np.inf
    grid, value = dynamics.grid, dynamics.log_bequest()
    for step in reversed(range(dynamics.problem.steps)):
        incomes, chances = dynamics.incomes(step)
        wealth = np.exp(grid.log_wealth) if step else reachable[0]
        share, weights = rule(dynamics, step, wealth, incomes, dynamics.wages)
        if _is_ruin(dynamics, step, share).any():  # at states that are never reached
            wealth = reachable[step]
            share, weights = rule(dynamics, step, wealth, incomes, dynamics.wages)
        cash = wealth + dynamics.step_length * incomes
        log_spending = np.log(np.where(share > 0, share, 1.0) * cash / dynamics.step_length)
        saved = np.log(np.where(share < 1, (1 - share) * cash, np.exp(grid.log_wealth[0])))
        if dynamics.weight_from[step + 1]:
            outcomes = dynamics.before_return(step, value, dynamics.power)
            saved = _value_of_savings(dynamics, outcomes, saved, weights)
        alive = dynamics.value_of_step(step, log_spending, saved)
        value = power_mean(alive, chances, dynamics.power)
        if step:
            value = dynamics.value_on_arrival(step, value)
    return float(value[grid.todays_row, 0])


def _is_ruin(dynamics: LifeDynamics, step: int, share: Array) -> np.ndarray:
    return ((share == 0) & dynamics.life.spends) | ((share == 1) & dynamics.needs_savings(step))


def _reachable_wealth(dynamics: LifeDynamics, rule: MarkovRule) -> list[Array] | None:
    """Each date's nodes of wealth, held within what the rule can reach with any chance at all.

    None if the rule is ruined at one of them.
    """
    nodes, wages = np.exp(dynamics.grid.log_wealth), dynamics.wages
    reachable = [np.array([float(dynamics.problem.initial_wealth)])]
    for step in range(dynamics.problem.steps):
        incomes, wealth = dynamics.incomes(step)[0], reachable[step]
        share, weights = rule(dynamics, step, wealth, incomes, wages)
        rows = slice(None) if step else dynamics.grid.todays_row
        if _is_ruin(dynamics, step, share)[:, rows].any():
            return None
        grown = (1 - share) * (wealth + dynamics.step_length * incomes) * dynamics.cash_return
        # The asset can lose nearly everything, or gain any amount.
        least = (wages * grown * (1 - weights))[:, rows].min()
        most = np.where(grown * weights > 0, np.inf, wages * grown)[:, rows].max()
        if dynamics.lasting[step] and len(wages) == 1 and most:
            least, most = 0.0, np.inf  # as a multiple of the wage
        reachable.append(nodes.clip(least / wages, most / wages).clip(min=nodes[0]))
    return reachable


def _value_of_savings(
    dynamics: LifeDynamics, outcomes: ReturnOutcomes, log_savings: Array, weights: Array
) -> Array:
    """The value is smooth in the weight: it is the polynomial through a few Chebyshev nodes."""
    least, width = weights.min(), np.ptp(weights)
    count = _WEIGHT_NODES if width > _ROUNDING else 1
    nodes = least + width * (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    tables = (Cubic(dynamics.grid, outcomes.mean(node, dynamics.power)) for node in nodes)
    values = np.stack([table(log_savings) for table in tables])
    return (lagrange_shares(nodes, weights) * values).sum(axis=0)
