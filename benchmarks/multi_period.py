"""cvxportfolio's multi-period policy on a problem of ours, with the true forecasts.

It plans ``lookahead`` dates ahead along the expected premia, and makes the plan's first trade. A
certificate needs tens of thousands of decisions, so `Twin` hands the same program straight to
OSQP; the benchmark checks that the two agree, and times cvxportfolio itself.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import cvxportfolio as cvx
import numpy as np
import osqp
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from samegrid.model.problem import Problem
from samegrid.qp.projection import nearest

_NO_TRADE = 1e-6


@dataclass(frozen=True)
class Tuning:
    lookahead: int
    cost_factor: float = 1.0
    risk_factor: float = 1.0


class Planner:
    """``policy(time, wealth, predictors, holdings)``, one program for each state."""

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        market = problem.market.factor_form()
        assert market is not None and problem.costs is not None and not market.saturation.any()
        self.problem, self.market, self.tuning = problem, market, tuning
        assert problem.costs.buying == problem.costs.selling, "the two sides must cost the same"
        self.costs = np.array(problem.costs.buying)
        self.covariance = problem.step_length * market.loadings @ market.loadings.T
        self.aversion = tuning.risk_factor * problem.risk_aversion
        self.program = cache(self._program)
        self._decided: dict[bytes, np.ndarray] = {}

    def __call__(
        self, time: Tensor, wealth: Tensor, predictors: Tensor, holdings: Tensor
    ) -> Tensor:
        states = zip(time.tolist(), predictors.numpy(), holdings.numpy(), strict=True)
        trades = torch.tensor(np.array([self._remembered(*state) for state in states]))
        held = trades.abs() < _NO_TRADE
        # Costs come out of wealth, which raises the weight of an asset that is left alone.
        kept = 1 - (trades.abs() * ~held) @ torch.tensor(self.costs)
        weights = torch.where(held, holdings / kept[:, None], holdings + trades)
        return nearest(self.problem, time, predictors, weights)

    def _remembered(self, time: float, predictors: np.ndarray, holdings: np.ndarray) -> np.ndarray:
        """A warm start moves the last digits, and a policy must give one answer for one state."""
        key = np.concatenate([[time], predictors, holdings]).tobytes()
        if key not in self._decided:
            self._decided[key] = self.trades(time, predictors, holdings)
        return self._decided[key]

    def trades(self, time: float, predictors: np.ndarray, holdings: np.ndarray) -> np.ndarray:
        problem, market = self.problem, self.market
        dates = min(self.tuning.lookahead, problem.steps - round(time / problem.step_length))
        decay = (1 - problem.step_length * market.mean_reversion) ** np.arange(dates)[:, None]
        premia = market.premium + (decay * (predictors - market.mean)) @ market.slopes
        return self._first_weights(problem.step_length * premia, holdings) - holdings

    def _program(self, dates: int) -> tuple[Any, ...]:
        """cvxportfolio's policy, compiled once for each length of plan."""
        forecasts = [_Forecast() for _ in range(dates)]
        limits = self.problem.constraints
        universe = pd.Index([*self.market.assets, "cash"])
        policy = cvx.MultiPeriodOptimization(
            [
                cvx.ReturnsForecast(forecast)
                - self.aversion / 2 * cvx.FullCovariance(self.covariance)
                - self.tuning.cost_factor * cvx.TransactionCost(a=self.costs, b=None)
                for forecast in forecasts
            ],
            [[cvx.FactorMaxLimit(limits.matrix.T, limits.limits)] for _ in forecasts],
            include_cash_return=False,
            solver="CLARABEL",
        )
        calendar = pd.date_range("2000-01-01", periods=2)
        policy.initialize_estimator_recursive(universe=universe, trading_calendar=calendar)
        return policy, forecasts, universe, calendar[0]

    def _first_weights(self, returns: np.ndarray, holdings: np.ndarray) -> np.ndarray:
        policy, forecasts, universe, today = self.program(len(returns))
        for forecast, row in zip(forecasts, returns, strict=True):
            forecast.returns[:] = [row]
        weights = policy.values_in_time_recursive(
            t=today,
            current_weights=pd.Series([*holdings, 1 - holdings.sum()], universe),
            current_portfolio_value=1.0,
            past_returns=None,
            past_volumes=None,
            current_prices=None,
        )
        return weights.to_numpy()[:-1]


class _Forecast(cvx.estimator.Estimator):
    def __init__(self) -> None:
        self.returns: list[np.ndarray] = []

    def __deepcopy__(self, memo: dict) -> "_Forecast":
        return self

    def values_in_time(self, **context: Any) -> np.ndarray:
        return self.returns[0]


class Twin(Planner):
    """The variables are the planned weights, and then the sizes of the planned trades."""

    def _program(self, dates: int) -> tuple[osqp.OSQP, np.ndarray, np.ndarray]:
        limits, count = self.problem.constraints, dates * len(self.costs)
        each = sparse.eye(count)
        change = each - sparse.eye(count, k=-len(self.costs))
        within = sparse.kron(sparse.eye(dates), sparse.csc_matrix(limits.matrix))
        rows = sparse.bmat([[change, -each], [-change, -each], [within, None]], "csc")
        risk = sparse.kron(sparse.eye(dates), self.aversion * self.covariance)
        upper = np.concatenate([np.zeros(2 * count), np.tile(limits.limits, dates)])
        linear = np.tile(self.tuning.cost_factor * self.costs, 2 * dates)
        solver = osqp.OSQP()
        solver.setup(
            sparse.block_diag([risk, 0 * each], "csc"),
            linear,
            rows,
            np.full(len(upper), -np.inf),
            upper,
            eps_abs=1e-7,
            eps_rel=1e-7,
            polishing=True,
            max_iter=100_000,
            verbose=False,
        )
        return solver, linear, upper

    def _first_weights(self, returns: np.ndarray, holdings: np.ndarray) -> np.ndarray:
        solver, linear, upper = self.program(len(returns))
        count, assets = returns.size, len(holdings)
        linear[:count] = -returns.ravel()
        upper[:assets], upper[count : count + assets] = holdings, -holdings
        solver.update(q=linear, u=upper)
        found = solver.solve(raise_error=False)
        # An inaccurate solution is within ten times the tolerance, and is projected like any other.
        if not found.info.status.startswith("solved"):
            raise RuntimeError(f"OSQP stopped with the status {found.info.status!r}.")
        return found.x[:assets].copy()
