"""One asset's life on a grid: each shock's quadrature, and the averages that a step is made of.

A step's three shocks are averaged one after another, with a table between them: next date's passing
noise, the wage's own lasting shock, and the return, which also moves a correlated wage.
"""

import math

import numpy as np

from samegrid.model.constraints import Array
from samegrid.model.factor_market import FactorMarket
from samegrid.model.problem import Problem
from samegrid.model.scenario_market import ScenarioMarket
from samegrid.reference.cash_flows.grid import Cubic, WealthWageGrid, power_mean
from samegrid.reference.costs.numerics import normal_rule

_SHOCK_SPACING_TIMES_NODES = 240.0
_WIDEST_SHOCK_SPACING = 1.0
_LARGEST_TILT = 12.0


class LifeDynamics:
    """Money is in units of the wage. A *value* is the log of a certainty equivalent."""

    def __init__(
        self,
        problem: Problem,
        market: FactorMarket | ScenarioMarket,
        nodes: int,
        reach: float,
        by_wage: bool,
    ) -> None:
        """``by_wage`` gives the tables a wage axis, for where the wage is more than a unit."""
        assert problem.life is not None
        self.problem, self.life, self.market = problem, problem.life, market
        self.step_length, self.risk_aversion = problem.step_length, float(problem.risk_aversion)
        self.power = 1 - self.risk_aversion
        self._spacing = min(_SHOCK_SPACING_TIMES_NODES / nodes, _WIDEST_SHOCK_SPACING)
        self.lasting = math.sqrt(self.step_length) * self.life.wage_volatility
        wage_reach = reach * float(np.linalg.norm(self.lasting)) if by_wage else 0.0
        self.grid = WealthWageGrid.covering(problem, nodes, wage_reach)
        self.wages = np.exp(self.grid.log_wages)[:, None]

        if isinstance(market, ScenarioMarket):  # its wage is independent of the returns
            excess, count = market.rows[:, 0], len(market.rows)
            self._volatility = float(excess.std()) / math.sqrt(self.step_length)
            self._return_shocks, self.return_chances = np.zeros(count), np.full(count, 1 / count)
        else:
            self._volatility = abs(float(market.loadings[0, 0]))
            spread = self._volatility * math.sqrt(self.step_length)
            self._return_shocks, self.return_chances = self._normal(spread)
            excess = (
                self.step_length * market.premium[0] + spread * self._return_shocks - spread**2 / 2
            )
        self.cash_return = math.exp(self.step_length * market.rate)
        self.excess_returns = self.cash_return * np.expm1(excess)[:, None, None]

        weights = self.life.spending_weights + self.life.bequest_weights
        self.weight_from = np.append(weights[::-1].cumsum()[::-1], 0.0)

    def _normal(self, spread: float) -> tuple[Array, Array]:
        """Standard normal nodes and chances, for a shock that moves log money by ``spread``."""
        if not spread:
            return np.zeros(1), np.ones(1)
        return normal_rule(self._spacing, min(self.risk_aversion * spread, _LARGEST_TILT))

    def weight_range(self, step: int) -> tuple[float, float]:
        """The least and the greatest weight that the limits allow."""
        limits = self.problem.constraints_at(step)
        rows = limits.linear[:, 0]
        ends = limits.limits[: len(rows)] / rows
        lows, highs = [0.0, *ends[rows < 0]], [1.0, *ends[rows > 0]]
        for norm in limits.norms:
            room = norm.limit / (self._volatility if norm.on_risk else 1.0)
            lows.append(norm.centre[0] - room)
            highs.append(norm.centre[0] + room)
        return min(max(lows), min(highs)), min(highs)

    def incomes(self, step: int) -> tuple[Array, Array]:
        """The date's possible incomes a year, (outcomes, J, 1), and their chances."""
        following = self.life.wage_income[step]
        spread = self.life.wage_noise[step] if following else 0.0
        shocks, chances = self._normal(spread)
        passing = np.exp(spread * shocks - spread**2 / 2)[:, None, None]
        return self.life.fixed_income[step] / self.wages + following * passing, chances

    def log_bequest(self) -> Array:
        """What wealth at each node counts as, in spending a year, if it is left at death."""
        left = np.exp(self.grid.log_wealth) + self.life.bequest_cushion / self.wages
        return np.log(left / self.life.bequest_years)

    def needs_savings(self, step: int) -> bool:
        """Whether to save nothing at this step is ruin: no income next, or an empty bequest."""
        life, then = self.life, step + 1
        no_income = life.fixed_income[then] + life.wage_income[then] == 0
        return bool(life.spending_weights[then] and no_income) or bool(
            life.bequest_weights[then] and not life.bequest_cushion
        )

    def value_of_step(self, step: int, spending: Array, continuation: Array) -> Array:
        """The value of living at this date, from its spending and the value of what is saved."""
        weights = [self.life.spending_weights[step], self.weight_from[step + 1]]
        return self._blended([spending, continuation], weights)

    def value_on_arrival(self, step: int, alive: Array) -> Array:
        """The value of wealth that arrives at a date, before it is known who lives to see it."""
        living = self.life.spending_weights[step] + self.weight_from[step + 1]
        return self._blended([alive, self.log_bequest()], [living, self.life.bequest_weights[step]])

    def _blended(self, values: list[Array], weights: list[float]) -> Array:
        counted = [value for value, weight in zip(values, weights, strict=True) if weight]
        shares = np.array([weight for weight in weights if weight]) / sum(weights)
        return power_mean(np.stack(np.broadcast_arrays(*counted)), shares, self.power)

    def before_return(self, step: int, arrival: Array, power: float) -> "ReturnOutcomes":
        """Average next date's table over the wage's own shock, leaving only the return's."""
        size = self.lasting[step]
        if size:
            own = size * self.life.wage_own_loading
            shocks, chances = self._normal(own)
            shifts = own * shocks - size**2 / 2
            moved = Cubic(self.grid, self.grid.at_wages(arrival, shifts))
            shifts = shifts[:, None, None]
            arrival = power_mean(shifts + moved(self.grid.log_wealth - shifts), chances, power)
        shifts = size * self.life.wage_loadings[0] * self._return_shocks
        return ReturnOutcomes(self, Cubic(self.grid, self.grid.at_wages(arrival, shifts)), shifts)


class ReturnOutcomes:
    """Next date's table after each return, for the savings at each node of the grid."""

    def __init__(self, dynamics: LifeDynamics, table: Cubic, wage_shifts: Array) -> None:
        self._dynamics, self._table, self._shifts = dynamics, table, wage_shifts[:, None, None]

    def growth(self, weights: Array | float) -> Array:
        return self._dynamics.cash_return + weights * self._dynamics.excess_returns

    def with_slope(self, growth: Array) -> tuple[Array, Array]:
        """The table and its slope in log wealth, each (returns, J, n)."""
        level, slope = self._table.with_slope(self._log_wealth(growth))
        return level + self._shifts, slope

    def mean(self, weights: Array | float, power: float) -> Array:
        level = self._table(self._log_wealth(self.growth(weights))) + self._shifts
        return power_mean(level, self._dynamics.return_chances, power)

    def _log_wealth(self, growth: Array) -> Array:
        return self._dynamics.grid.log_wealth + (np.log(growth) - self._shifts)
