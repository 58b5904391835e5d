"""The myopic rule in many markets at once, judged by one-step growth.

Growth is ``π·b - γ/2 πᵀΣπ``. Its shortfall from the best weights is the exact loss in a constant
market without costs. With predictors it is averaged over the horizon, and leaves out the hedge.
"""

from functools import cache

import numpy as np
import torch
from scipy.special import exprel, ndtri

from samegrid.model.constraints import FeasibleSet
from samegrid.model.norms import KEYS, TRACKING_ERROR, VOLATILITY
from samegrid.model.parameters import MarketParameters
from samegrid.model.problem import Problem
from samegrid.qp.mandates import solver_for

ON_RISK = KEYS[TRACKING_ERROR], KEYS[VOLATILITY]
STATES = 16  # at which a market with predictors is judged
_SLACK_SHARE = 0.1  # a limit that binds in fewer of those states is slack
_MOST_BATCHED_ASSETS = 40  # above this, one market at a time is quicker and takes less memory
_MOST_GROWTH = 5.0  # of the log of an explosive predictor's distance from its mean


class MyopicRule:
    """Under one problem's limits, horizon and risk aversion. Markets broadcast together."""

    def __init__(self, problem: Problem, limits: FeasibleSet | None = None) -> None:
        self.problem, self.limits = problem, limits or problem.constraints
        self._solver = solver_for(self.limits, problem.risk_aversion, torch.device("cpu"))

    def losses(
        self, fitted: MarketParameters, actual: MarketParameters, start: np.ndarray
    ) -> np.ndarray:
        """What the rule for ``fitted`` loses in ``actual``, in bp a year, from these predictors.

        Where it runs more risk than a limit allows, the best weights may run as much.
        """
        states = _states(actual, start, self.problem.horizon)
        premia, covariance = _premia(actual, states), actual.covariance
        held = self.weights(_premia(fitted, states), fitted.covariance)
        best = self.weights(premia, covariance, self.risk_over_limits(held, covariance).clip(min=0))
        marginal = premia - self.problem.risk_aversion / 2 * (best + held) @ covariance
        return np.maximum(1e4 * ((best - held) * marginal).sum(-1).mean(-1), 0.0)

    def weights(
        self, premia: np.ndarray, covariance: np.ndarray, extra_risk: np.ndarray | None = None
    ) -> np.ndarray:
        """``premia`` is (..., states, n), and ``extra_risk`` is added to the limits on risk."""
        hessian, assets = self.problem.risk_aversion * covariance, premia.shape[-1]
        if not self.limits.names:
            return np.linalg.solve(hessian, premia.swapaxes(-1, -2)).swapaxes(-1, -2)
        linear, each = torch.tensor(premia), torch.tensor(hessian)
        relaxation = None
        if extra_risk is not None and extra_risk.any():
            others = len(self.limits.names) - extra_risk.shape[-1]
            relaxation = torch.nn.functional.pad(torch.tensor(extra_risk), (others, 0))
        if assets <= _MOST_BATCHED_ASSETS:
            each = each[..., None, :, :].expand(*premia.shape, assets).flatten(0, -3)
            relaxation = None if relaxation is None else relaxation.flatten(0, -2)
            solution = self._solver.solve(each, linear.flatten(0, -2), None, relaxation)
            return solution.weights.numpy().reshape(premia.shape)
        weights, each = np.empty_like(premia), each.expand(*premia.shape[:-2], assets, assets)
        for at in np.ndindex(premia.shape[:-2]):
            own = None if relaxation is None else relaxation[at]
            weights[at] = self._solver.solve(each[at], linear[at], None, own).weights.numpy()
        return weights

    def risk_over_limits(self, weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """How far each limit on risk is exceeded, (..., states, limits)."""
        excesses = [
            np.sqrt(((weights - norm.centre) @ covariance * (weights - norm.centre)).sum(-1))
            - norm.limit
            for norm in self.limits.norms
            if norm.on_risk
        ]
        return np.stack(excesses, -1) if excesses else weights[..., :0]


def risk_limit_binds(problem: Problem) -> bool:
    """Whether a limit on volatility or tracking error may shape the best weights."""
    if not problem.constraints.limits_risk:
        return False
    if problem.life is not None:  # income to come makes a life's weights bolder than the rule's
        return True
    market, rule = MarketParameters.of(problem.document()["market"]), MyopicRule(problem)
    states = _states(market, np.array(problem.market.start), problem.horizon)
    weights = rule.weights(_premia(market, states), market.covariance)
    touching = rule.risk_over_limits(weights, market.covariance).max(-1) > -1e-7
    return bool(touching.mean() >= _SLACK_SHARE)


def without_risk_limits(problem: Problem) -> FeasibleSet:
    kept = {key: limit for key, limit in problem.constraints.document.items() if key not in ON_RISK}
    return FeasibleSet.from_limits(problem.market.assets, kept)


def _premia(market: MarketParameters, states: np.ndarray) -> np.ndarray:
    if not states.shape[-1]:
        return market.premium[..., None, :]
    signals = market.signals(states - market.mean[..., None, :])
    return market.premium[..., None, :] + signals @ market.slopes


def _states(market: MarketParameters, start: np.ndarray, horizon: float) -> np.ndarray:
    """Predictors spread evenly over the horizon and their normal law, (..., states, d)."""
    if not start.shape[-1]:
        return np.zeros((1, 0))
    times, normals = _design(market.root.shape[-1] - market.assets)
    loadings = market.root[..., market.assets :, :]
    covariance = loadings @ loadings.swapaxes(-1, -2)
    # The margin allows for predictors that share one shock.
    root = np.linalg.cholesky(covariance * (1 + 1e-9 * np.eye(start.shape[-1])))
    mean, years = market.mean[..., None, :], horizon * times
    decay = (market.mean_reversion[..., None, :] * years).clip(min=-_MOST_GROWTH)
    spread = np.sqrt(years * exprel(-2 * decay)) * (normals @ root.swapaxes(-1, -2))
    return mean + (start[..., None, :] - mean) * np.exp(-decay) + spread


@cache
def _design(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Shares of the horizon, and for each predictor normal quantiles in opposite pairs."""
    half, generator = STATES // 2, np.random.default_rng(0)
    levels = (np.arange(half) + 0.5) / half
    quantiles = ndtri(0.5 + levels / 2) * generator.choice([-1, 1], (count, half))
    normals = generator.permuted(quantiles, axis=1).T / np.sqrt((quantiles**2).mean())
    return np.tile(levels, 2)[:, None], np.vstack([normals, -normals])
