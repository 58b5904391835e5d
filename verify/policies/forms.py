"""Whatever a Python caller offers as a policy, as the function that the verifier calls."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from samegrid.errors import InputError
from samegrid.files.labelled import plain
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.model.problem import Problem
from samegrid.model.rebalancing import Rebalancing
from samegrid.networks.base import StateNetwork
from samegrid.runs.frozen import FrozenRun, weights_sha256
from verify.policies.arguments import spends
from verify.policies.files import (
    PolicyFile,
    as_policy_file,
    load_policy_file,
    names_program,
    names_table,
    run_policy,
    table_policy,
    with_rebalancing,
)

if TYPE_CHECKING:
    import pandas as pd

    from samegrid.files.policy_table import PolicyTable


def as_policy(
    policy: Any,
    problem: Problem,
    rebalance: Rebalancing | str | None = None,
    *,
    spending: Any = None,
    trained: StateNetwork | None = None,
    project: bool = False,
) -> PolicyFile | None:
    """None stands for the run's own policy. ``GuardedPolicy`` makes the result callable.

    With cash flows, ``spending`` is a named rule or code, and ``trained`` supplies whichever of the
    spending and the weights is not given. ``project`` adds the projection as the last layer.
    """
    rule = as_spending(spending, problem)
    file = _as_weights(policy, problem, rebalance)
    if project:
        file = _with_projection(file)
    if problem.life is None or (file is None and rule is None):
        return file
    if file is None:
        if trained is None:
            raise InputError("a spending rule needs weights to go with it. Give a policy.")
        file = PolicyFile("trained weights", {}, trained, known_everywhere=True)
    # Which parts code leaves out is not known until it is called.
    complete = rule is not None and file.known_everywhere and file.policy is not trained
    if trained is not None and not complete:
        digest = {"trained network": weights_sha256(trained)} if spends(problem) else {}
        file = replace(file, digests=file.digests | digest, trained=trained)
    if rule is None:
        return file
    if isinstance(rule, SpendingRule):
        digests = {"spending rule": hashlib.sha256(repr(rule).encode()).hexdigest()}
        name, known = str(rule), file.known_everywhere
    else:
        digests = {f"spending {part}": digest for part, digest in rule.digests.items()}
        name, known = rule.name, False
    name, digests = f"{file.name}, {name}", file.digests | digests
    return replace(file, name=name, digests=digests, known_everywhere=known, spending=rule)


def as_spending(spending: Any, problem: Problem) -> SpendingRule | PolicyFile | None:
    if spending is None:
        return None
    if not spends(problem):
        raise InputError("a spending rule needs a problem with spending, and this one has none.")
    if callable(spending):
        return as_policy_file(spending)
    if isinstance(spending, str | os.PathLike) and names_program(os.fspath(spending)):
        return load_policy_file(os.fspath(spending), problem)
    return SpendingRule.parse(spending)


def _with_projection(file: PolicyFile | None) -> PolicyFile:
    if file is None:
        raise InputError(
            "the projection is a last layer for your own policy, and the trained one keeps the "
            "limits already. Give a policy, or leave the projection out."
        )
    digests = file.digests | {"projection": hashlib.sha256(b"nearest weights").hexdigest()}
    return replace(file, name=f"{file.name}, projected", digests=digests, projected=True)


def _as_weights(
    policy: Any, problem: Problem, rebalance: Rebalancing | str | None
) -> PolicyFile | None:
    if policy is None:
        if Rebalancing.parse(rebalance or "always").kind != "always":
            raise InputError("rebalance needs a policy to trade back to. Pass one.")
        return None
    if isinstance(policy, str | os.PathLike):
        return load_policy_file(os.fspath(policy), problem, rebalance)
    if isinstance(policy, FrozenRun):
        name = policy.folder.resolve().name if policy.folder else "another run"
        policy = run_policy(policy, problem, name)
    if (table := as_table(policy, problem)) is None:
        return with_rebalancing(policy, problem, rebalance)
    name = "fixed mix" if len(table.times) == 1 else "glide path"
    return table_policy(table, problem, name, rebalance)


def as_table(
    policy: Any, problem: Problem, dated: bool = False, date_order: str | None = None
) -> "PolicyTable | None":
    """None for code, and for a file or folder that is no table."""
    named = isinstance(policy, str | os.PathLike)
    if callable(policy) or (named and not names_table(os.fspath(policy))):
        return None
    from samegrid.files.policy_table import read_policy_table, table_from_frame

    assets = problem.market.assets
    if named:
        return read_policy_table(Path(policy), assets, dated=dated, date_order=date_order)
    return table_from_frame(_frame(policy, problem), assets, dated=dated, date_order=date_order)


def _frame(weights: Any, problem: Problem) -> "pd.DataFrame":
    """The table that a user would have saved for the command line."""
    import pandas as pd

    assets = list(problem.market.assets)
    if isinstance(weights, pd.DataFrame):
        return _timed(weights, assets)
    mix = plain(weights, "the policy")
    if isinstance(mix, Mapping):
        if any(isinstance(entry, list | Mapping) for entry in mix.values()):
            return _timed(pd.DataFrame(dict(weights)), assets)
        return pd.DataFrame([mix])
    mix = mix if isinstance(mix, list) else [mix]
    mix = mix[0] if len(mix) == 1 and isinstance(mix[0], list) else mix
    if len(mix) != len(assets) or not all(isinstance(entry, int | float) for entry in mix):
        raise InputError(
            f"a policy without names must be one number for each of the {len(assets)} assets. "
            "Or pass a dict, a Series, a DataFrame, a function, a run or a path."
        )
    return pd.DataFrame([mix], columns=assets)


def _timed(frame: "pd.DataFrame", assets: list[str]) -> "pd.DataFrame":
    """An index of years becomes the ``time`` column. pandas' default index is no time."""
    import pandas as pd

    from samegrid.files.weight_layout import AGE, COUNTDOWN

    index, columns = frame.index, [str(label).strip().lower() for label in frame.columns]
    if set(map(str, index)) & set(assets) and "time" not in columns:
        return _timed(frame.T, assets) if not set(map(str, frame)) & set(assets) else frame
    unnamed = isinstance(index, pd.RangeIndex) and index.name is None and index.step == 1
    by_date = index.inferred_type in ("datetime64", "datetime", "date", "period", "string")
    if any(map(AGE.fullmatch, columns)):
        return frame.reset_index(drop=True)
    if "time" not in columns and AGE.fullmatch(str(index.name)):
        return frame.reset_index()
    if "time" not in columns and (by_date or COUNTDOWN.fullmatch(str(index.name))):
        return frame
    if "time" in columns or any(map(COUNTDOWN.fullmatch, columns)) or len(frame) == 1 or unnamed:
        return frame.reset_index(drop=True)
    if not pd.api.types.is_numeric_dtype(index):
        raise InputError(
            f"a glide path's index must be years from today, starting at 0; got {index.dtype}."
        )
    return frame.rename_axis("time").reset_index()
