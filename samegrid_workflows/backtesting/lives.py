"""The backtest of a life: the plan from every start, each trained on what came before it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from samegrid.backtest.hindsight import hindsight_warning
from samegrid.backtest.legs import Leg
from samegrid.backtest.replay import ReplayedLives, decision_rows, replay
from samegrid.engine.protocols import AnyPolicy
from samegrid.errors import InputError
from samegrid.files.remarks import listing
from samegrid.model.problem import Problem
from samegrid.runs.frozen import FrozenRun, as_run
from samegrid_workflows.backtesting.own_account import own_name
from samegrid_workflows.backtesting.plan import BacktestPlan
from samegrid_workflows.backtesting.refits import refitted, trained_on
from samegrid_workflows.backtesting.replay_result import ReplayResult, replay_result
from samegrid_workflows.setup.config import Config
from verify.kinds.cash_flows.baselines import life_baselines
from verify.policies.arguments import Answer, Arguments
from verify.policies.checked_code import PolicyFault
from verify.policies.forms import as_policy
from verify.policies.guard import GuardedPolicy
from verify.policies.memory import check_forgets, check_repeats

_UNTRAINED = {"dual": {"steps": 0}, "policy": {"steps": 0}, "selection_paths": 64}


@dataclass(frozen=True)
class OwnPlan:
    """The user's weights and spending. The trained policy supplies whichever is None."""

    policy: Any
    spending: Any

    def guarded(self, run: FrozenRun) -> GuardedPolicy | None:
        file = as_policy(self.policy, run.problem, spending=self.spending, trained=run.policy)
        return None if file is None else GuardedPolicy(file, run.problem)


def checked_own_plan(policy: Any, spending: Any, plan: BacktestPlan) -> OwnPlan:
    """Follow the user's rule beside an untrained policy, so that a refusal comes first."""
    if isinstance(policy, FrozenRun) or (isinstance(policy, str | Path) and Path(policy).is_dir()):
        policy = as_run(policy)
        name, estimation = policy.folder.name if policy.folder else "run", policy.problem.estimation
        if warning := hindsight_warning(estimation, name, plan.sample, plan.traded.start):
            plan.remarks.warn(warning)
    own = OwnPlan(policy, spending)
    if policy is None and spending is None:
        return own
    from lightning_modules import train

    for leg, problem in zip(plan.legs, plan.problems, strict=True):
        if leg is not plan.legs[0] and not problem.constraints.limits_risk:
            break
        guard = own.guarded(train(problem, None, _UNTRAINED))
        assert guard is not None
        _check_predictors(guard, plan)
        _replay_own(guard, plan, leg)
        if not guard.file.known_everywhere:
            check_forgets(guard, torch.Generator().manual_seed(0))
        for note in guard.file.notes:
            plan.remarks.warn(note)
    plan.remarks.note("If your rule was chosen with these years in view, its figures flatter it.")
    return own


def replay_lives(
    plan: BacktestPlan, own: OwnPlan, config: Config, folder: Path | None
) -> ReplayResult:
    parts: dict[str, list[ReplayedLives]] = {}
    for leg, problem, place in refitted(plan, config, folder):
        run = trained_on(problem, config, place)
        policies: dict[str, AnyPolicy] = {"trained": run.policy}
        policies |= life_baselines(problem, run.policy)
        found = {name: _replay(policy, problem, plan, leg) for name, policy in policies.items()}
        if guard := own.guarded(run):
            found[own_name(guard.name, found)] = _replay_own(guard, plan, leg)
        for name, lives in found.items():
            parts.setdefault(name, []).append(lives)
    joined = {name: ReplayedLives.joined(each) for name, each in parts.items()}
    return replay_result(plan, joined, config.seed)


def _replay(policy: AnyPolicy, problem: Problem, plan: BacktestPlan, leg: Leg) -> ReplayedLives:
    return replay(problem, policy, plan.sample_for(leg), plan.starts_in(leg))


def _replay_own(guard: GuardedPolicy, plan: BacktestPlan, leg: Leg) -> ReplayedLives:
    problem, answers = guard.problem, list[tuple[Arguments, Answer | Tensor]]()

    def policy(*shown: Tensor) -> Answer:
        state = Arguments.of(problem, *shown)
        answers.append((state, answer := guard.answer(state)))
        return answer

    try:
        lives = _replay(policy, problem, plan, leg)
    except PolicyFault as fault:
        rows = decision_rows(problem, plan.sample, plan.starts_in(leg))[len(answers)]
        first, last = (plan.sample.labels[row] for row in (rows[0], rows[-1]))
        raise InputError(f"in the history from {first} to {last}, {fault}") from fault.__cause__
    if not guard.file.known_everywhere:
        check_repeats(guard, answers)
    return lives


def _check_predictors(guard: GuardedPolicy, plan: BacktestPlan) -> None:
    """Code was written for the problem's predictors, in their order."""
    named = [predictor["name"] for predictor in plan.given["market"]["predictors"]]
    if not guard.file.known_everywhere and named and named != plan.predictors:
        raise InputError(
            f"{guard.name} expects the problem's predictors, {listing(named)}, and the history has "
            f"{listing(plan.predictors) or 'none'}. Give each with --predictor, in that order."
        )
