"""A user's policy in any form, adapted to the history's assets, predictors and dates."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from samegrid.backtest.dated_weights import on_clock
from samegrid.backtest.hindsight import hindsight_warning
from samegrid.errors import InputError
from samegrid.files.policy_table import PolicyTable
from samegrid.files.remarks import listing
from samegrid.model.rebalancing import Rebalancing
from samegrid.runs.frozen import FrozenRun, as_run
from samegrid_workflows.backtesting.plan import BacktestPlan
from verify.policies.arguments import Arguments
from verify.policies.calling import Caller
from verify.policies.files import PolicyFile, run_policy, table_policy
from verify.policies.forms import as_policy, as_table


@dataclass(frozen=True)
class OwnPolicy:
    file: PolicyFile  # of the history's state, with time and wealth counted from the start
    reads_holdings: bool = False
    trade_steps: frozenset[int] = frozenset()  # at these it trades, whatever the rebalancing rule
    advice: str = ""  # for the case that it fails


def load_own_policy(policy: Any, rule: Rebalancing, plan: BacktestPlan) -> OwnPolicy:
    path = Path(policy) if isinstance(policy, str | os.PathLike) else None
    if isinstance(policy, FrozenRun) or (path and path.is_dir()):
        own = _from_run(as_run(policy), plan)
    elif table := as_table(
        policy, plan.whole, dated=True, date_order=plan.request.spelling.date_order
    ):
        kind = "fixed mix" if len(table.times) == 1 else "glide path"
        name = path.name if path else "dated weights" if table.dates is not None else kind
        own = _from_table(table, name, rule, plan)
    else:
        file = as_policy(policy, plan.whole)
        assert file is not None
        own = _from_code(file, plan)
    if own.reads_holdings and rule.kind != "always":
        raise InputError(
            f"{own.file.name} decides for itself when to trade. Leave --rebalance out."
        )
    for note in own.file.notes:
        plan.remarks.warn(note)
    return own


def _from_table(table: PolicyTable, name: str, rule: Rebalancing, plan: BacktestPlan) -> OwnPolicy:
    per_year = plan.sample.per_year
    if table.dates is not None:
        table = on_clock(table, plan.trade_dates, per_year, name, plan.remarks)
        steps = frozenset(round(time * per_year) for time in table.times[1:])
        return OwnPolicy(table_policy(table, plan.whole, name), trade_steps=steps)
    table = table.ending_at(plan.given["horizon"])
    if len(table.times) > 1:
        _warn_past(plan.given["horizon"], name, "its clock runs on, and its last row holds", plan)
    if rule.kind == "never" and (table.times > 0).any():
        plan.remarks.warn(f"--rebalance never holds the first row of {name}, and uses no other.")
    if not (reached := table.times < plan.whole.horizon).all():
        plan.remarks.warn(
            f"the history ends {plan.whole.horizon:.4g} years after --start, so {name} never gets "
            f"to its rows from time {table.times[~reached][0]:g} on. Times are in years."
        )
    rows = {key: getattr(table, key)[reached] for key in ("times", "weights", "rounding")}
    return OwnPolicy(table_policy(replace(table, **rows), plan.whole, name))


def _from_run(run: FrozenRun, plan: BacktestPlan) -> OwnPolicy:
    name, own = run.folder.resolve().name if run.folder else "run", run.problem
    if set(own.market.assets) != set(plan.sample.assets):
        raise InputError(
            f"the run {name} has the assets {listing(own.market.assets)}, and the history has "
            f"{listing(plan.sample.assets)}. Choose the run's with --columns."
        )
    if missing := [entry for entry in own.market.predictors if entry not in plan.predictors]:
        raise InputError(
            f"the run {name} reads the predictors {listing(missing)}, and the history has "
            f"{listing(plan.predictors) or 'none'}. Give each with --predictor, under that name."
        )
    if warning := hindsight_warning(own.estimation, name, plan.sample, plan.traded.start):
        plan.remarks.warn(warning)
    _warn_past(own.horizon, name, "it goes on deciding as at its last date", plan)
    last_time = own.horizon - min(own.step_length, plan.whole.step_length)
    file = run_policy(run, own, name)
    return _adapted(file, own.market.assets, own.market.predictors, plan, last_time)


def _from_code(file: PolicyFile, plan: BacktestPlan) -> OwnPolicy:
    """It was written for the problem, so it is shown the problem's predictors, in their order."""
    market, advice = plan.given["market"], ""
    named = [predictor["name"] for predictor in market["predictors"]] or plan.predictors
    if missing := [name for name in named if name not in plan.predictors]:
        named = []
        advice = (
            f"{file.name} is shown no predictors, since the problem's {listing(missing)} is not "
            f"among the history's ({listing(plan.predictors) or 'none'}). They go by name: add it "
            "with --predictor, or rename it in the problem."
        )
        plan.remarks.warn(advice)
    elif named:
        plan.remarks.note(f"{file.name} is shown the predictors {listing(named)}, in that order.")
    if set(market["assets"]) != set(plan.sample.assets):
        plan.remarks.warn(
            f"the history's assets are not the problem's, so weights that {file.name} returns "
            f"without names are taken for {listing(plan.sample.assets)}, in that order."
        )
    _warn_past(plan.given["horizon"], file.name, "the time that it is shown runs on", plan)
    return replace(_adapted(file, plan.sample.assets, named, plan), advice=advice)


def _adapted(
    file: PolicyFile,
    assets: Sequence[str],
    predictors: Sequence[str],
    plan: BacktestPlan,
    last_time: float = np.inf,
) -> OwnPolicy:
    """``file`` takes ``predictors`` and ``assets`` in these orders, and no time past the last."""
    caller = Caller(file.policy, plan.whole, file.name)
    shown = [plan.predictors.index(name) for name in predictors]
    theirs = [plan.sample.assets.index(name) for name in assets]
    ours = np.argsort(theirs).tolist()

    def policy(
        time: Tensor, wealth: Tensor, predictors: Tensor, holdings: Tensor | None = None
    ) -> Tensor:
        held = None if holdings is None else holdings[:, theirs]
        weights = caller(Arguments(time.clamp(max=last_time), wealth, predictors[:, shown], held))
        return weights[:, ours] if weights.shape[1:] == (len(ours),) else weights

    return OwnPolicy(replace(file, policy=policy), caller.takes_holdings)


def _warn_past(horizon: float, name: str, outcome: str, plan: BacktestPlan) -> None:
    labels = plan.sample.labels[plan.traded][round(horizon * plan.sample.per_year) :]
    if labels:
        plan.remarks.warn(
            f"from {labels[0]} on {name} is past its horizon of {horizon:g} years: {outcome}. "
            "--to ends the backtest sooner."
        )
