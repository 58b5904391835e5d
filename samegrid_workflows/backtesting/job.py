"""``samegrid backtest`` for Python."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from samegrid.backtest.mandate import KEYS
from samegrid.errors import InputError
from samegrid.files import arguments, entries
from samegrid.files.labelled import plain
from samegrid.files.settings import build
from samegrid.history.api import request_for, with_keywords
from samegrid.history.request import Source
from samegrid.jobs import ranks
from samegrid.model.problem import Problem
from samegrid.model.problem_file import check_problem
from samegrid.model.rebalancing import Rebalancing
from samegrid.runs.defaults import recipe_for
from samegrid.runs.recipe import Recipe, checked_seed
from samegrid_workflows.backtesting.folder import check_unused, claimed
from samegrid_workflows.backtesting.lives import checked_own_plan, replay_lives
from samegrid_workflows.backtesting.own_account import own_accounts
from samegrid_workflows.backtesting.plan import BacktestPlan, plan_backtest
from samegrid_workflows.backtesting.record import BacktestRecord
from samegrid_workflows.backtesting.walk import walk_forward
from samegrid_workflows.setup.config import Config, Hardware
from samegrid_workflows.setup.problem_argument import ProblemArgument, read_problem_argument
from verify.policies.forms import as_spending

_OF_THE_PROBLEM = ("steps", *(key for key in KEYS if key != "spending"))
_KEYWORDS = {flag: flag for flag in ("problem", "start", "policy", "spending", "rebalance")}
_KEYWORDS |= {"out": "folder", "refit-years": "refit_years"}


def backtest(
    history: "Source | Sequence[Source]",
    problem: Problem | str | Path,
    *,
    start: Any = None,
    policy: Any = None,
    spending: Any = None,
    rebalance: str | None = None,
    refit_years: float | None = None,
    folder: str | Path | None = None,
    recipe: Recipe | dict[str, Any] | None = None,
    seed: int = 0,
    accelerator: str = "auto",
    **options: Any,
) -> BacktestRecord:
    """Walk forward through a history: refit on the past, retrain, and trade with drift and costs.

    Args:
        history: As for ``samegrid.fit``: a DataFrame, a path, or a list of them.
        problem: A ``Problem``, a file or a bundled name. Its market is replaced by the fits.
        start: The first period that is traded, as ``"2010-01"`` or a date. A life is replayed
            from every start after it; by default, after a first fit of up to 20 years.
        policy: Your own rule, in any form that ``verify.certify`` takes, or a table of weights by
            calendar date.
        spending: For a life, a spending rule such as ``"fixed=4%"``.
        rebalance: When to trade back to ``policy``, such as ``yearly`` or ``band=0.05``.
        refit_years: The years between refits: the horizon by default, or 5 if that is shorter.
        folder: Where to keep the results and the runs; with none, nothing is written. An
            interrupted backtest there is resumed.
        recipe, seed, accelerator: As for ``lightning_modules.train``.
        options: The keywords of ``samegrid.fit``, such as ``rate``, ``predictors`` and ``last``.
            Those that pose a problem, such as ``costs``, replace that part of ``problem``.

    Whatever deserves a second look is issued as a warning, and kept in the result's ``warnings``.

    >>> import numpy as np, pandas as pd, samegrid
    >>> months = pd.date_range("2000-01-31", periods=240, freq="ME")
    >>> draws = np.random.default_rng(0).normal([0.008, 0.003], [0.045, 0.015], (240, 2))
    >>> frame = pd.DataFrame(draws, months, ["stocks", "bonds"])
    >>> problem = samegrid.fit(frame, rate=0.02, horizon=2)
    >>> result = backtest(frame, problem, start="2018-01", rate=0.02, policy=[0.6, 0.4])
    >>> list(result.returns), result.weights.shape
    (['trained', 'myopic', 'equal', 'fixed_mix', 'fixed mix'], (24, 2))
    """
    with _keywords_for_flags():
        root = None if folder is None else arguments.path(folder, "folder")
        if root is not None:
            ranks.on_first(lambda: check_unused(root, resume=True))
        stated = {key: options.pop(key, None) for key in _OF_THE_PROBLEM}
        given, rule = _posed(problem, stated), Rebalancing.parse(rebalance or "always")
        years = None if refit_years is None else entries.number(refit_years, "refit_years")
        hardware = build(Hardware, {"accelerator": arguments.accelerator(accelerator)}, "trainer")
        plan = plan_backtest(
            request_for(history, **options), given, start and str(start)[:10], years
        )
        config = Config(checked_seed(seed), hardware, recipe_for(plan.problems[0], recipe))
        follow = prepared(plan, policy, spending, rule)
        for warning in plan.remarks.warnings:
            warnings.warn(_in_keywords(warning), stacklevel=2)
        if root is None:
            return follow(config, None)
        with claimed(root, resume=True):
            result = follow(config, root)
            ranks.on_first(lambda: result.write(root))
        return result


def prepared(
    plan: BacktestPlan, policy: Any, spending: Any, rule: Rebalancing
) -> Callable[[Config, Path | None], BacktestRecord]:
    """Check the user's rule on the whole history. What is returned trains, and does the rest."""
    if plan.problems[0].life is None:
        as_spending(spending, plan.problems[0])
        return partial(walk_forward, plan, own_accounts(policy, rule, plan))
    if rule.kind != "always":
        raise InputError("a life sets its weights at each of its dates. Leave --rebalance out.")
    return partial(replay_lives, plan, checked_own_plan(policy, spending, plan))


def _posed(problem: Any, stated: dict[str, Any]) -> ProblemArgument:
    if isinstance(problem, str | os.PathLike):
        given = read_problem_argument(os.fspath(problem), [])
    else:
        arguments.of_type(problem, Problem, "problem", "Or pass a problem file's path.")
        given = ProblemArgument("the problem", problem.document(), problem.warnings())
    changes = {key: plain(value, key) for key, value in stated.items() if value is not None}
    if not changes or "python" in given.document["market"]:
        return given
    checked = check_problem(given.document | changes)
    return replace(given, document=checked.document, warnings=checked.warnings)


def _in_keywords(message: str) -> str:
    return with_keywords(with_keywords(message), _KEYWORDS)


@contextmanager
def _keywords_for_flags() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(_in_keywords(str(error))) from error.__cause__
