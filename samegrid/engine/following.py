"""A policy along real-world paths, with or without trading costs."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

from samegrid.engine.banks import Shocks
from samegrid.engine.real_world import real_steps
from samegrid.model.holdings import HeldPortfolio, Trade, cost_rates, trade
from samegrid.model.problem import Problem
from samegrid.model.state import Portfolio, Position


class Followed(NamedTuple):
    arguments: tuple[Tensor, ...]  # what the policy was shown
    decision: Position | Trade
    log_wealth: Tensor  # after the date; after the last one, also after any liquidation


def follow(problem: Problem, policy: Callable[..., Tensor], shocks: Shocks) -> Iterator[Followed]:
    kind = Portfolio if problem.costs is None else HeldPortfolio
    portfolio: Any = None
    decision: Position | Trade
    for state, traded, _ in real_steps(problem, shocks):
        portfolio = portfolio or kind.starting_at(state)
        arguments = portfolio.policy_arguments(state)
        weights = policy(*arguments)
        if problem.costs is None:
            decision = Position.of(weights, state.coefficients)
        else:
            decision = trade(weights, portfolio.holdings, cost_rates(problem, shocks.device))
        portfolio = portfolio.after(state, decision, traded)
        closes = problem.costs is not None and state.step == problem.steps - 1
        log_wealth = portfolio.final_log_wealth(problem) if closes else portfolio.log_wealth
        yield Followed(arguments, decision, log_wealth)
