"""What the policy is expected to deliver, from paths under the real law. These are estimates."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.errors import InputError
from samegrid.kinds.following import follow
from samegrid.model.holdings import Trade
from samegrid.model.problem import Problem

AnyPolicy = Callable[..., Tensor]
"""With costs it also takes the holdings."""

SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_PATHS, _FEWEST_PATHS, _WEIGHTS_IN_ALL = 2048, 256, 2**22
_BANK_STEP = 7


@dataclass(frozen=True)
class ExpectedOutcome:
    paths: int
    expected_return: float  # a year, compounding to the mean of final wealth
    standard_error: float  # of that
    volatility: float  # of the log returns between dates, a year
    turnover: float  # purchases and sales over wealth, a year
    final_wealth: dict[float, float]  # by quantile, from a wealth of 1


@torch.no_grad()
def outlook(problem: Problem, policy: AnyPolicy, seed: int) -> ExpectedOutcome | str:
    """The simulated return, volatility, turnover and final wealth, or why there are none."""
    each = problem.steps * len(problem.market.assets)
    paths = min(_MOST_PATHS, max(_FEWEST_PATHS, _WEIGHTS_IN_ALL // each))
    shocks = Shocks(seed, Bank.STATES, _BANK_STEP, 0, paths)
    try:
        dates = list(_wealth_and_trades(problem, policy, shocks))
    except InputError as error:
        return str(error)
    log_wealth, traded = (torch.stack(column) for column in zip(*dates, strict=True))
    final, years = log_wealth[-1].exp(), problem.horizon
    if not (final.isfinite().all() and final.mean() > 0):
        return "its wealth overflows or vanishes on some paths."
    returns = log_wealth.diff(dim=0, prepend=log_wealth.new_zeros(1, paths))
    growth = float(final.mean()) ** (1 / years)
    return ExpectedOutcome(
        paths,
        growth - 1,
        growth * float(final.std() / final.mean()) / math.sqrt(paths) / years,
        math.sqrt(float(returns.var(1).sum()) / years),
        float(traded.sum(0).mean()) / years,
        dict(zip(SHARES, final.quantile(final.new_tensor(SHARES)).tolist(), strict=True)),
    )


def _wealth_and_trades(
    problem: Problem, policy: AnyPolicy, shocks: Shocks
) -> Iterator[tuple[Tensor, Tensor]]:
    """Log wealth after each date, and the amount traded at it; without costs, the weights' move."""
    before = None
    for step in follow(problem, policy, shocks):
        decision = step.action
        if isinstance(decision, Trade):
            moved = decision.amounts
        else:
            moved = decision.weights - (decision.weights if before is None else before)
        before = decision.weights
        yield step.log_wealth, moved.abs().sum(1)
