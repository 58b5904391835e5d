"""A user's policy from a table, a Python file, an ONNX or ``torch.export`` file, or a run."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.files.text import read_bytes
from samegrid.files.user_code import load_object, names_code
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.kinds.frictionless.hedge import HedgePolicy
from samegrid.model.problem import Problem
from samegrid.model.rebalancing import Rebalancing
from samegrid.runs.frozen import FrozenRun, load_run, weights_sha256
from verify.policies.arguments import Arguments, spends
from verify.policies.calling import Caller
from verify.policies.contents import code_sha256, external_data_sha256
from verify.policies.glide_paths import timed_for
from verify.policies.graphs import load_exported, load_onnx
from verify.policies.other_markets import filter_notes, matched
from verify.policies.typed_weights import within_limits
from verify.rebalancing.policy import check_applies, rebalanced

if TYPE_CHECKING:
    from samegrid.files.policy_table import PolicyTable

MAX_POLICY_MB = 512
_GRAPHS = {".onnx": load_onnx, ".pt2": load_exported, ".pt": load_exported, ".pth": load_exported}


@dataclass(frozen=True)
class PolicyFile:
    """A user's policy with its name. ``digests`` has a SHA-256 for each part that defines it."""

    name: str
    digests: dict[str, str]
    policy: Callable[..., Tensor]
    notes: list[str] = field(default_factory=list)
    known_everywhere: bool = False  # it can hide nothing in remote states
    # With cash flows: the spending in place of any of its own, and what supplies a missing part.
    spending: "SpendingRule | PolicyFile | None" = None
    trained: Callable[..., Any] | None = None
    projected: bool = False  # the projection onto the limits is its last layer
    is_table: bool = False  # it reads no predictor, so it serves any market of these assets

    def __call__(self, *state: Tensor) -> Tensor:
        return self.policy(*state)


def as_policy_file(policy: Callable[..., Any]) -> PolicyFile:
    if isinstance(policy, PolicyFile):
        return policy
    name = getattr(policy, "__name__", type(policy).__name__)
    return PolicyFile(name, {"code": code_sha256(policy)}, policy)


def load_policy_file(
    argument: str, problem: Problem, rebalance: Rebalancing | str | None = None
) -> PolicyFile:
    """Python and ``torch.export`` files can run code; tables, ONNX files and runs cannot."""
    return with_rebalancing(_load(argument, problem), problem, rebalance)


def names_table(argument: str) -> bool:
    return not (Path(argument).is_dir() or names_program(argument))


def names_program(argument: str) -> bool:
    return names_code(argument) or Path(argument).suffix.lower() in _GRAPHS


def table_policy(
    table: "PolicyTable", problem: Problem, name: str, rebalance: Rebalancing | str | None = None
) -> PolicyFile:
    """Each row holds from its time until the next row's."""
    table = timed_for(table, problem)
    weights, rounded = within_limits(table, problem)
    notes = [*table.notes, *rounded]
    if table.times[-1] >= problem.horizon and len(table.times) > 1:
        notes.append(
            f"{name} has times up to {table.times[-1]:g}, and the horizon is "
            f"{problem.horizon:g} years. Times are in years; rows from the horizon on are not used."
        )
    # A time written as 0.1667 means the date 2/12.
    starts = torch.tensor(table.times) - min(1e-3, 0.01 * problem.step_length)

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        return weights[torch.searchsorted(starts, time.cpu(), right=True) - 1]

    digest = _sha256(table.times.tobytes() + table.weights.tobytes())
    file = PolicyFile(name, {"table": digest}, policy, notes, _limits_stay(problem), is_table=True)
    return with_rebalancing(file, problem, rebalance)


def run_policy(run: FrozenRun, problem: Problem, name: str) -> PolicyFile:
    """Another run's trained policy, such as one for another market or without costs."""
    own, label = run.problem, f"the run {name}"
    only_weights = own.life is not None and not (own.life.spends and spends(problem))
    policy = matched(_weights_of(run.policy) if only_weights else run.policy, own, problem, label)
    if own.horizon != problem.horizon:
        raise InputError(
            f"the run {name} has a horizon of {own.horizon:g} years, and this problem has "
            f"{problem.horizon:g}. Train it with problem.horizon={problem.horizon:g}."
        )
    if own.life is not None and problem.life is None:
        raise InputError(
            f"the run {name} has cash flows, and its policy reads an income that this problem "
            "does not have."
        )
    if own.life is not None and own.steps != problem.steps:
        raise InputError(
            f"the run {name} has {own.steps} dates, and this problem has {problem.steps}. With "
            f"cash flows a policy knows only its own: train it with problem.steps={problem.steps}."
        )
    # Its last layer keeps it within these limits, and it ignores wealth.
    known = isinstance(run.policy, HedgePolicy) and not problem.constraints.limits_risk
    known &= own.constraints.document == problem.constraints.document
    known &= own.market.assets == problem.market.assets
    digests = {"network": weights_sha256(run.policy), "its problem": own.sha256()}
    return PolicyFile(name, digests, policy, filter_notes(own, problem, label), known)


def in_other_market(file: PolicyFile, own: Problem, other: Problem) -> PolicyFile:
    """``file`` was loaded for ``own``, which differs from ``other`` only in its market."""
    label, spending = f"the policy {file.name}", file.spending
    if file.projected and own.constraints.limits_risk:
        raise InputError(
            f"{label} is projected onto a limit on risk, which this market's covariance would "
            "move. It would be another policy there."
        )
    trained = file.trained and matched(file.trained, own, other, "the trained policy")
    if isinstance(spending, PolicyFile):
        spending = in_other_market(spending, own, other)
    if trained and file.policy is file.trained:
        policy = trained
    else:
        policy = file.policy if file.is_table else matched(file.policy, own, other, label)
    reads = bool(trained) or not file.is_table
    return replace(
        file,
        policy=policy,
        notes=filter_notes(own, other, label) * reads,
        known_everywhere=file.known_everywhere and _limits_stay(other),
        spending=spending,
        trained=trained,
    )


def _weights_of(network: Callable[..., Any]) -> Callable[..., Tensor]:
    def policy(
        time: Tensor, wealth: Tensor, predictors: Tensor, income: Tensor, wage: Tensor
    ) -> Tensor:
        weights: Tensor = network(time, wealth, predictors, income, wage)[1]
        return weights

    return policy


def with_rebalancing(
    policy: Callable[..., Any], problem: Problem, rebalance: Rebalancing | str | None
) -> PolicyFile:
    """Take ``policy`` for a target, and trade to it only when the rule says so."""
    file = as_policy_file(policy)
    rule = Rebalancing.parse(rebalance or "always")
    check_applies(rule, problem)
    if rule.kind == "always":
        return file
    target = Caller(file.policy, problem, file.name)
    if target.takes_holdings:
        raise InputError(
            f"the policy {file.name} reads the holdings and decides for itself when to trade, so "
            f"the rebalancing rule {rule} does not apply. Leave the rule out."
        )
    traded = rebalanced(lambda *state: target(Arguments(*state)), rule, problem)
    digests = file.digests | {"rebalancing": _sha256(str(rule).encode())}
    return replace(file, name=f"{file.name}, {rule}", digests=digests, policy=traded)


def _load(argument: str, problem: Problem) -> PolicyFile:
    path = Path(argument)
    if path.is_dir():
        market = None if problem.market.stored_section() else problem.market
        return run_policy(load_run(path, market), problem, path.resolve().name)
    if names_code(argument):
        policy = load_object(argument)
        if not callable(policy):
            raise InputError(f"{argument} must be a function policy(time, wealth, predictors).")
        source = read_bytes(Path(argument.rpartition(":")[0]), MAX_POLICY_MB)
        return PolicyFile(path.name, {"file": _sha256(source), "code": code_sha256(policy)}, policy)
    content = read_bytes(path, MAX_POLICY_MB)
    digests = {"file": _sha256(content)}
    if load := _GRAPHS.get(path.suffix.lower()):
        graph = load(path, problem)
        if load is load_onnx and (external := external_data_sha256(path, content)):
            digests["external data"] = external
        known = not graph.reads_state and _limits_stay(problem) and not spends(problem)
        return PolicyFile(path.name, digests, graph.policy, graph.notes, known)
    from samegrid.files.policy_table import read_policy_table

    table = read_policy_table(path, problem.market.assets)
    return replace(table_policy(table, problem, path.name), digests=digests)


def _limits_stay(problem: Problem) -> bool:
    """Whether weights that are within the limits at one state are so at all."""
    return problem.market.constant_loadings or not problem.constraints.limits_risk


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
