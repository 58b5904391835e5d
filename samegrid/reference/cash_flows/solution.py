"""The optimum of a life with one asset, and the exact value of a rule in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samegrid.errors import InputError
from samegrid.model.constraints import Array
from samegrid.model.factor_market import FactorMarket
from samegrid.model.problem import Problem
from samegrid.model.scenario_market import ScenarioMarket
from samegrid.reference.cash_flows.dynamics import LifeDynamics
from samegrid.reference.cash_flows.optimum import solve_backwards
from samegrid.reference.cash_flows.rule_value import MarkovRule, rule_value

DEFAULT_NODES = 720
DEFAULT_NODES_BY_WAGE = 300
_FEWEST_NODES, _MOST_NODES = 100, 6000
_MOST_STORED_VALUES = 20_000_000
_MOST_VALUES_A_DATE = 100_000
_MOST_UNSETTLED = 0.02  # of a rule's certainty equivalent


@dataclass(frozen=True)
class LifeValue:
    """What a rule is worth. One that can leave nothing to live on is worth 0, and loses 100."""

    certainty_equivalent: float  # money a year, or money at the horizon without spending
    loss_percent: float


@dataclass(frozen=True)
class LifeRefinement:
    """How far a grid of half the density lies from a solution: a cautious estimate of its error."""

    certainty_equivalent_percent: float
    start_spending_percent: float
    start_weight: float


def solve_life(problem: Problem, nodes: int | None = None, reach: float = 8.0) -> "LifeSolution":
    """Solve a problem with cash flows or spending, in a constant market of one asset."""
    market = problem.market
    stated = market.stored_section() is not None
    if (
        not (stated and isinstance(market, FactorMarket | ScenarioMarket))
        or len(market.assets) != 1
        or market.predictors
    ):
        raise InputError(
            "with cash flows, the reference solves one asset with no predictor, in a Gaussian "
            f"market or a table; got {type(market).__name__} with assets: {len(market.assets)}, "
            f"predictors: {len(market.predictors)}."
        )
    if nodes is not None and not (
        isinstance(nodes, Integral) and _FEWEST_NODES <= nodes <= _MOST_NODES
    ):
        raise InputError(
            f"with cash flows, nodes must be a whole number from {_FEWEST_NODES} to "
            f"{_MOST_NODES:,}; got {nodes!r}."
        )
    if not 4 <= reach < math.inf:
        raise InputError(f"reach must be at least 4 standard deviations; got {reach}.")
    return LifeSolution(problem, market, nodes, reach)


class LifeSolution:
    """The optimum, in money. ``wealth`` is always before the date's income."""

    def __init__(
        self,
        problem: Problem,
        market: FactorMarket | ScenarioMarket,
        nodes: int | None,
        reach: float,
    ) -> None:
        assert problem.life is not None
        self.problem, self._life, self._market = problem, problem.life, market
        self._nodes, self._reach = nodes, reach
        # Beside a fixed amount of money, the wage is a state. Alone, it is only a unit.
        has_fixed_money = self._life.fixed_income.any() or self._life.bequest_cushion > 0
        self._dynamics = self._on_grid(by_wage=bool(has_fixed_money))
        self.grid_shape = self._dynamics.grid.shape
        self._decisions, log_value = solve_backwards(self._dynamics)
        self.certainty_equivalent = math.exp(log_value)
        spending, weights = self.choices(0, [problem.initial_wealth])
        self.start_spending, self.start_weight = float(spending[0]), float(weights[0, 0])

    def _on_grid(self, by_wage: bool) -> LifeDynamics:
        by_wage = by_wage and bool(self._life.wage_volatility.any())
        nodes = self._nodes or (DEFAULT_NODES_BY_WAGE if by_wage else DEFAULT_NODES)
        dynamics = LifeDynamics(self.problem, self._market, nodes, self._reach, by_wage)
        count, steps = math.prod(dynamics.grid.shape), self.problem.steps
        if count > _MOST_VALUES_A_DATE or count * steps > _MOST_STORED_VALUES:
            raise InputError(
                f"the reference would need {count:,} nodes on each of {steps} steps; its limits "
                f"are {_MOST_VALUES_A_DATE:,}, and {_MOST_STORED_VALUES:,} in all. Use fewer nodes."
            )
        return dynamics

    def choices(
        self, step: int, wealth: ArrayLike, wage: ArrayLike = 1.0, income: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """The optimal spending a year, (N,), and weights, (N, 1).

        ``wage`` is the lasting factor, and ``income`` is by default its mean at that wage.
        """
        if not (isinstance(step, Integral) and 0 <= step < self.problem.steps):
            raise InputError(
                f"step must be a whole number from 0 to {self.problem.steps - 1}; got {step!r}."
            )
        wages = np.asarray(wage, dtype=float)
        if income is None:
            income = self._life.fixed_income[step] + self._life.wage_income[step] * wages
        cash = np.ravel(wealth) + self.problem.step_length * np.ravel(income)
        cash, wages = np.broadcast_arrays(cash, wages.ravel())
        if not (np.isfinite(cash + wages) & (cash > 0) & (wages > 0)).all():
            raise InputError("the wage, and wealth with the date's income, must be above 0.")
        grid, decision = self._dynamics.grid, self._decisions[step]
        if not self._life.wage_volatility.any() and (wages != 1).any():
            raise InputError("the wage has no lasting shocks in this problem, so it must be 1.")
        log_cash = np.log(cash / wages)
        rows, shares = grid.wage_stencil(np.log(wages))
        spent, weights = np.zeros((2, *rows.shape))
        for row in np.unique(rows):
            reads = rows == row
            own_cash = log_cash[reads.nonzero()[1]]
            spent[reads] = decision.spent_share(row, own_cash)
            weights[reads] = decision.weight(row, decision.log_savings(own_cash, spent[reads]))
        # A polynomial across the wage may overshoot, so it is held between its neighbours.
        spent, weights = (
            (shares * part).sum(0).clip(part.min(0), part.max(0)) for part in (spent, weights)
        )
        return spent * cash / self.problem.step_length, weights[:, None]

    def policy(
        self, time: Tensor, wealth: Tensor, income: Tensor, wage: Tensor
    ) -> tuple[Tensor, Tensor] | Tensor:
        """The optimum as a rule on tensors: spending and weights, or weights without spending."""
        steps = (time / self.problem.step_length).round().long().clamp(0, self.problem.steps - 1)
        spending, weights = torch.empty_like(wealth), torch.empty_like(wealth)[:, None]
        for step in steps.unique().tolist():
            now = steps == step
            state = (part[now].detach().cpu().numpy() for part in (wealth, wage, income))
            spending[now], weights[now] = map(wealth.new_tensor, self.choices(step, *state))
        return (spending, weights) if self._life.spends else weights

    def evaluate(self, rule: Callable[..., Any]) -> LifeValue:
        """The value of a rule with no memory, with no simulation.

        ``rule`` asks by name for any of ``time, wealth, predictors, income, wage``, as float64
        tensors. It returns ``(spending, weights)``, or the weights if nothing is spent. Spending
        beyond the cash on hand is cut to it.
        """
        asked, dynamics = MarkovRule(rule), self._dynamics
        wage_is_unit = len(dynamics.grid.log_wages) == 1 and self._life.wage_volatility.any()
        if wage_is_unit and not asked.scales_with_wage(dynamics):
            dynamics = self._on_grid(by_wage=True)
        equivalent = math.exp(rule_value(dynamics, asked))
        if len(dynamics.grid.log_wages) > 1:
            self._check_settled(asked, equivalent, dynamics.grid.shape[1])
        return LifeValue(equivalent, 100 * (1 - equivalent / self.certainty_equivalent))

    def _check_settled(self, rule: MarkovRule, equivalent: float, nodes: int) -> None:
        """The wage's axis is coarse, and a rule that runs out has a cliff across it."""
        halved = LifeDynamics(self.problem, self._market, nodes // 2, self._reach, by_wage=True)
        coarse = math.exp(rule_value(halved, rule))
        if not abs(coarse - equivalent) <= _MOST_UNSETTLED * equivalent:
            raise InputError(
                f"the grid cannot value this rule: it is worth {equivalent:.4g} on {nodes} nodes, "
                f"and {coarse:.4g} on half as many. Solve with more nodes, or certify the rule."
            )

    def refinement(self) -> LifeRefinement:
        coarse = LifeSolution(self.problem, self._market, self.grid_shape[1] // 2, self._reach)
        return LifeRefinement(
            100 * abs(coarse.certainty_equivalent / self.certainty_equivalent - 1),
            100 * abs(coarse.start_spending - self.start_spending) / (self.start_spending or 1.0),
            abs(coarse.start_weight - self.start_weight),
        )
