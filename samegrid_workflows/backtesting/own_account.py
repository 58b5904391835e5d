"""The user's policy, followed through the whole history and examined before any training."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samegrid.backtest.account import Account, Strategy
from samegrid.errors import InputError
from samegrid.model.holdings import HeldPortfolio
from samegrid.model.rebalancing import Rebalancing
from samegrid.model.state import State
from samegrid_workflows.backtesting.own_policy import OwnPolicy, load_own_policy
from samegrid_workflows.backtesting.plan import STRATEGIES, BacktestPlan
from verify.policies.arguments import Arguments
from verify.policies.checked_code import PolicyFault
from verify.policies.guard import GuardedPolicy
from verify.policies.memory import check_forgets, check_repeats
from verify.rebalancing.policy import rebalanced

Answers = list[tuple[Arguments, Tensor]]


def own_accounts(policy: Any, rule: Rebalancing, plan: BacktestPlan) -> dict[str, Account]:
    """The policy's account under its name; empty without a policy."""
    if policy is None:
        if rule.kind != "always":
            raise InputError("--rebalance is the rule for your own mix. Give it with --policy.")
        return {}
    own, account = load_own_policy(policy, rule, plan), Account(plan.holdings)
    asked: list[tuple[GuardedPolicy, Answers]] = []
    rules = _rules_by_step(own, rule, plan)
    # The history comes first, so that no other call can leave a trace in what is reported.
    for leg, problem in zip(plan.legs, plan.problems, strict=True):
        asked.append((GuardedPolicy(own.file, problem), []))
        try:
            account.follow(_strategy(rules, *asked[-1]), problem, plan.sample_for(leg), leg.periods)
        except PolicyFault as fault:
            raise _refusal(fault, own, len(account.returns), leg.label, plan) from None
    if not own.file.known_everywhere:
        for guard, answers in reversed(asked):
            check_repeats(guard, answers)
        longer = max(plan.whole, plan.problems[0], key=lambda problem: problem.horizon)
        # A fault in a state that this history never reaches spoils none of its figures.
        with suppress(PolicyFault):
            check_forgets(GuardedPolicy(own.file, longer), torch.Generator().manual_seed(0))
    name = own_name(own.file.name, STRATEGIES)
    plan.remarks.note(f"If {name} was chosen with these years in view, its figures flatter it.")
    return {name: account}


def own_name(policy_name: str, taken: Iterable[str]) -> str:
    """The stem of the policy's file, unless a column has that name."""
    name = (
        policy_name
        if "=" in policy_name
        else Path(policy_name.rpartition(":")[0] or policy_name).stem
    )
    return f"own_{name}" if name in ("date", "start", "age", "year", *taken) else name


def _rules_by_step(own: OwnPolicy, rule: Rebalancing, plan: BacktestPlan) -> list[Rebalancing]:
    """Whether to trade, check the bands or hold. The first two wait for a missing price."""
    stale, h = plan.sample.stale[plan.traded], plan.problems[0].step_length
    priced = np.append(np.flatnonzero(~stale), len(stale))
    due = [step for step in range(len(stale)) if step in own.trade_steps or rule.is_due(step, h)]
    checks = [step for step in range(len(stale)) if rule.checks_bands(step, h)]
    rules = dict.fromkeys(
        priced[priced.searchsorted(checks)].tolist(), replace(rule, calendar=None)
    )
    rules |= dict.fromkeys(priced[priced.searchsorted(due)].tolist(), Rebalancing())
    return [rules.get(step, Rebalancing("never")) for step in range(len(stale))]


def _strategy(rules: list[Rebalancing], guard: GuardedPolicy, answers: Answers) -> Strategy:
    def strategy(state: State, portfolio: HeldPortfolio) -> Tensor:
        shown = portfolio.policy_arguments(state)
        arguments = Arguments(*shown[: 3 + (state.problem.costs is not None)])
        target = guard(*arguments.shown())
        answers.append((arguments, target))
        return rebalanced(lambda *_: target, rules[state.step], state.problem)(*shown)

    return strategy


def _refusal(
    fault: PolicyFault, own: OwnPolicy, step: int, refit: str, plan: BacktestPlan
) -> InputError:
    parts = [f"in {plan.sample.labels[plan.traded.start + step]}, {fault.finding}.", own.advice]
    if plan.whole.constraints.limits_risk:
        parts.append(f"Risk is measured in the market fitted to the history before {refit}.")
    if step >= plan.problems[0].steps:
        parts.append("That is past the problem's horizon; --to ends the backtest sooner.")
    return InputError(" ".join([*filter(None, parts), "Nothing was trained."]))
