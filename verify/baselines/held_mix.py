"""The best constant weights in a market with regimes or scenarios.

They maximise the certainty equivalent of a sample of paths from the training bank. With a table
every step is alike, so its rows are the sample, and the answer is exact.
"""

import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.model.mixture_market import MixtureMarket
from samegrid.model.problem import Problem
from samegrid.model.scenario_market import ScenarioMarket
from samegrid.model.state import State
from samegrid.networks.hedge_program import HedgeProgram

_MOST_PATHS, _MOST_RETURNS = 2**14, 2**22
_STEPS, _ACCURACY = 60, 1e-4


def best_held_mix(problem: Problem, market: MixtureMarket) -> Tensor:
    """The weights, (assets,), by projected steps in the metric γΣ, which halve if they lose."""
    excess, utility = _excess_returns(problem, market), problem.utility
    years, power = excess.shape[1] * problem.step_length, utility.weight_power

    def growth(weights: Tensor) -> tuple[float, Tensor]:
        """Of the certainty equivalent over cash, a year, and its gradient."""
        relative = 1 + excess @ weights[0]
        log_wealth = relative.log().sum(1)
        shares = torch.softmax(power * log_wealth, 0)
        gradient = (shares[:, None] / relative).flatten() @ excess.flatten(0, 1)
        level = log_wealth.mean() if utility.myopic else (power * log_wealth).logsumexp(0) / power
        return float(level) / years, gradient / years

    today, program = State.today(problem, 1), HedgeProgram(problem)
    metric = program.hessian(today.coefficients).reshape(excess.shape[2], -1)
    solver, size = program.solver(metric.device), 1.0
    weights = solver.solve(metric, today.coefficients.premium).weights
    level, gradient = growth(weights)
    for _ in range(_STEPS):
        tried = solver.solve(metric, weights @ metric + size * gradient).weights
        if (tried - weights).abs().max() < _ACCURACY:
            break
        if (found := growth(tried))[0] > level:
            weights, (level, gradient), size = tried, found, 1.2 * size
        else:
            size /= 2
    return weights[0]


def _excess_returns(problem: Problem, market: MixtureMarket) -> Tensor:
    """``R/R_0 - 1``, (paths, dates, assets). Paths come in pairs with opposite shocks."""
    if isinstance(market, ScenarioMarket):
        return torch.tensor(market.rows).expm1()[:, None]
    assets = len(market.assets)
    pairs = min(_MOST_PATHS, _MOST_RETURNS // (problem.steps * assets)) // 2
    width, predictors, dates = assets + len(market.predictors), problem.start(2 * pairs), []
    for noise in Shocks(0, Bank.TRAINING, 0, 0, pairs).stream(problem.steps, width)[1]:
        traded, untraded = noise[:, :assets], noise[:, assets:].repeat(2, 1)
        log_returns, predictors = market.outcome(predictors, torch.cat([traded, -traded]), untraded)
        dates.append(log_returns.expm1())
    return torch.stack(dates, dim=1)
