"""Retrain at each refit, and carry the trained policy and the baselines until the next."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from samegrid.backtest.account import Account, Strategy
from samegrid.model.holdings import HeldPortfolio
from samegrid.model.problem import Problem
from samegrid.model.state import State
from samegrid.networks.base import Policy
from samegrid.runs.policy import load_policy
from samegrid_workflows.backtesting.plan import STRATEGIES, BacktestPlan
from samegrid_workflows.backtesting.refits import refitted, trained_on
from samegrid_workflows.backtesting.result import BacktestResult, result_of
from samegrid_workflows.setup.config import Config
from verify.baselines.policies import baseline_policies


def walk_forward(
    plan: BacktestPlan, own: dict[str, Account], config: Config, folder: Path | None
) -> BacktestResult:
    """``own`` has the user's account, which is complete but for the final sale."""
    accounts = {name: Account(plan.holdings) for name in STRATEGIES}
    for leg, problem, run in refitted(plan, config, folder):
        strategies = {
            name: _baseline(policy) for name, policy in baseline_policies(problem).items()
        }
        strategies["trained"] = _trained(problem, accounts["trained"], config, run)
        sample = plan.sample_for(leg)
        for name, account in accounts.items():
            account.follow(strategies[name], problem, sample, leg.periods)
    accounts |= own
    if problem.costs and problem.costs.liquidate:
        for account in accounts.values():
            account.liquidate(problem)
    return result_of(plan, accounts, config.seed)


def _baseline(policy: Policy) -> Strategy:
    return lambda state, portfolio: policy(*portfolio.policy_arguments(state)[:3])


def _trained(problem: Problem, account: Account, config: Config, folder: Path | None) -> Strategy:
    """It is trained for a full horizon from here, so its clock and wealth start here."""
    if problem.costs:
        # Rounded down, so that they stay within wealth and a resumed backtest finds the same.
        drifted = np.floor(1e6 * account.holdings.clip(min=0)) / 1e6
        holdings = drifted if account.returns else account.holdings
        problem = replace(problem, holdings=holdings.tolist())
    run = trained_on(problem, config, folder)
    policy, first, origin = load_policy(run), len(account.returns), account.log_wealth

    def strategy(state: State, portfolio: HeldPortfolio) -> Tensor:
        nonlocal origin
        step = (state.step - first) % problem.steps
        origin = origin if step else float(portfolio.log_wealth)
        since = portfolio._replace(log_wealth=portfolio.log_wealth - origin)
        shown = since.policy_arguments(replace(state, step=step))
        return policy(*shown[: 3 + (problem.costs is not None)])

    return strategy
