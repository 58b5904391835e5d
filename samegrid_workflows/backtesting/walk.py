"""Retrain at each refit, and carry every strategy through the periods until the next."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from samegrid.backtest.account import Account, Strategy
from samegrid.errors import InputError
from samegrid.jobs.console import warn
from samegrid.jobs.progress import no_progress, progress_bar
from samegrid.model.problem import Problem
from samegrid.model.rebalancing import Rebalancing
from samegrid.runs.policy import load_policy
from samegrid_workflows.backtesting.plan import Plan
from samegrid_workflows.setup.config import Config
from verify.baselines.policies import baseline_policies
from verify.policies.calling import Caller
from verify.policies.files import PolicyFile, load_policy_file
from verify.policies.guard import GuardedPolicy
from verify.rebalancing.policy import rebalanced

STRATEGIES = ("trained", "myopic", "equal", "fixed_mix")


@dataclass(frozen=True)
class OwnRule:
    name: str
    policy: PolicyFile
    rule: Rebalancing

    def strategy(self, problem: Problem) -> Strategy:
        """The rule's calendar runs from the start of the backtest, whatever the refits."""
        target = _plainly(GuardedPolicy(self.policy, problem), problem.costs is not None)

        def strategy(count: int, state: tuple[Tensor, Tensor, Tensor, Tensor]) -> Tensor:
            aim, (time, *rest) = target(count, state), state
            policy = rebalanced(lambda *_: aim, self.rule, problem)
            return policy(time.new_full((1,), count * problem.step_length), *rest)

        return strategy


def own_rule(argument: str, rule: Rebalancing, plan: Plan) -> OwnRule:
    """It is tried on the first leg at once, so that a bad one is refused before any training."""
    problem = Problem.from_document(plan.legs[0].document)
    policy = load_policy_file(argument, problem)
    if rule.kind != "always" and Caller(policy.policy, problem, policy.name).takes_holdings:
        raise InputError(f"{policy.name} decides for itself when to trade. Leave --rebalance out.")
    warn(policy.notes)
    name = Path(policy.name.rpartition(":")[0] or policy.name).stem
    own = OwnRule(f"own_{name}" if name in ("date", *STRATEGIES) else name, policy, rule)
    trial = Account(np.zeros(len(plan.sample.assets)))
    trial.follow(own.strategy(problem), problem, plan.sample, plan.legs[0].periods)
    return own


def walk_forward(
    plan: Plan, own: OwnRule | None, config: Config, folder: Path
) -> dict[str, Account]:
    names = [*STRATEGIES, *([own.name] if own else [])]
    accounts = {name: Account(np.zeros(len(plan.sample.assets))) for name in names}
    with progress_bar("refits", len(plan.legs)) as bar:
        for leg in plan.legs:
            problem = Problem.from_document(leg.document)
            strategies = {
                name: _plainly(policy, False) for name, policy in baseline_policies(problem).items()
            }
            if own:
                strategies[own.name] = own.strategy(problem)
            start = str(plan.sample.ends[leg.periods.start].date())
            strategies["trained"] = _trained(problem, accounts["trained"], config, folder / start)
            for name, account in accounts.items():
                account.follow(strategies[name], problem, plan.sample, leg.periods)
            bar.update()
    if problem.costs and problem.costs.liquidate:
        for account in accounts.values():
            account.liquidate(np.array(problem.costs.proportional))
    return accounts


def _trained(problem: Problem, account: Account, config: Config, folder: Path) -> Strategy:
    from lightning_modules import train

    if problem.costs:
        # Rounded down, so that they stay within wealth and a resumed backtest finds the same.
        holdings = np.floor(1e6 * account.holdings.clip(min=0)) / 1e6
        problem = replace(problem, holdings=holdings.tolist())
    with no_progress():
        train(problem, folder, config.recipe, config.seed, accelerator=config.trainer.accelerator)
    return _plainly(load_policy(folder), problem.costs is not None)


def _plainly(policy: Callable[..., Any], reads_holdings: bool) -> Strategy:
    return lambda count, state: policy(*state[: 3 + reads_holdings])
