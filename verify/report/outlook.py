"""What the policy is expected to deliver, from paths under the real law. These are estimates."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.model.problem import Problem
from samegrid.model.state import Portfolio, Position
from samegrid.simulation.banks import Bank, Shocks
from samegrid.simulation.real_world import real_steps
from samegrid.trading.portfolio import HeldPortfolio, cost_rates, trade

AnyPolicy = Callable[..., Tensor]
"""With costs it also takes the holdings."""

SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_PATHS, _FEWEST_PATHS, _WEIGHTS_IN_ALL = 2048, 256, 2**22
_BANK_STEP = 7


@dataclass(frozen=True)
class Outlook:
    paths: int
    expected_return: float  # a year, compounding to the mean of final wealth
    standard_error: float  # of that
    volatility: float  # of the log returns between dates, a year
    turnover: float  # purchases and sales over wealth, a year
    final_wealth: dict[float, float]  # by quantile, from a wealth of 1


@torch.no_grad()
def outlook(problem: Problem, policy: AnyPolicy, seed: int) -> Outlook | str:
    """The figures, or why there are none."""
    each = problem.steps * len(problem.market.assets)
    paths = min(_MOST_PATHS, max(_FEWEST_PATHS, _WEIGHTS_IN_ALL // each))
    follow = _without_costs if problem.costs is None else _with_costs
    try:
        dates = list(follow(problem, policy, Shocks(seed, Bank.STATES, _BANK_STEP, 0, paths)))
    except InputError as error:
        return str(error)
    log_wealth, traded = (torch.stack(column) for column in zip(*dates, strict=True))
    final, years = log_wealth[-1].exp(), problem.horizon
    if not (final.isfinite().all() and final.mean() > 0):
        return "its wealth overflows or vanishes on some paths."
    returns = log_wealth.diff(dim=0, prepend=log_wealth.new_zeros(1, paths))
    growth = float(final.mean()) ** (1 / years)
    return Outlook(
        paths,
        growth - 1,
        growth * float(final.std() / final.mean()) / math.sqrt(paths) / years,
        math.sqrt(float(returns.var(1).sum()) / years),
        float(traded.sum(0).mean()) / years,
        dict(zip(SHARES, final.quantile(final.new_tensor(SHARES)).tolist(), strict=True)),
    )


def _without_costs(
    problem: Problem, policy: AnyPolicy, shocks: Shocks
) -> Iterator[tuple[Tensor, Tensor]]:
    """Log wealth after each date, and the change of the weights at it."""
    portfolio = before = None
    for state, traded, _ in real_steps(problem, shocks):
        portfolio = portfolio or Portfolio.starting_at(state)
        weights = policy(*portfolio.policy_arguments(state))
        portfolio = portfolio.after(state, Position.of(weights, state.coefficients), traded)
        yield portfolio.log_wealth, (weights - (weights if before is None else before)).abs().sum(1)
        before = weights


def _with_costs(
    problem: Problem, policy: AnyPolicy, shocks: Shocks
) -> Iterator[tuple[Tensor, Tensor]]:
    """Log wealth after each date, and the amount traded at it."""
    portfolio, costs = None, cost_rates(problem)
    for state, traded, _ in real_steps(problem, shocks):
        portfolio = portfolio or HeldPortfolio.starting_at(state)
        made = trade(policy(*portfolio.policy_arguments(state)), portfolio.holdings, costs)
        portfolio = portfolio.after(state, made, traded)
        last = state.step == problem.steps - 1
        log_wealth = portfolio.final_log_wealth(problem) if last else portfolio.log_wealth
        yield log_wealth, made.amounts.abs().sum(1)
