"""The one identity of a policy, by which certificates, stress tests and reports are matched."""

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.kinds.cash_flows.annuities import money_unit
from samegrid.model.problem import Problem
from samegrid.runs.frozen import FrozenRun, weights_sha256
from verify.policies.arguments import Arguments, wealth_scale
from verify.policies.calling import Caller
from verify.policies.checked_code import MEMORY_RULE
from verify.policies.files import PolicyFile, as_policy_file

_STATES = 32  # in each batch
_TOLERANCE = 1e-4
_SPREADS = (0.02, 0.5), (0.5, 3.0)  # of a batch of usual states, and of one of rare states
# Older results hash one file or network, which is the whole of a policy only for these.
_HASHED_WHOLE = re.compile(r"trained|.*\.(csv|tsv|txt|xlsx?|pt2)(, .*)?", re.IGNORECASE)


def policy_identity(run: FrozenRun, policy: Callable[..., Any] | None) -> dict[str, Any]:
    """The entries of a result's provenance that identify ``policy``; None is the run's own.

    Code may read anything, so its answers at fixed states count too. It is called for them.
    """
    if policy is None:
        return {"policy": "trained", "policy_sha256": weights_sha256(run.policy)}
    file = as_policy_file(policy)
    digests = dict(file.digests)
    if "code" in digests:
        digests["answers"] = answers_sha256(file.policy, run.problem, file.name)
    if isinstance(spending := file.spending, PolicyFile) and "code" in spending.digests:
        digests["spending answers"] = answers_sha256(spending.policy, run.problem, spending.name)
    only, *others = digests.values()
    whole = hashlib.sha256(json.dumps(digests).encode()).hexdigest() if others else only
    return {"policy": file.name, "policy_sha256": whole, "policy_sha256_covers": list(digests)}


def same_policy(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether two results' provenances are surely of one policy in one problem."""
    keys = "problem_sha256", "policy", "policy_sha256"
    if not all(one.get(key) and one[key] == other.get(key) for key in keys):
        return False
    covered = "policy_sha256_covers" in one or "policy_sha256_covers" in other
    return covered or _HASHED_WHOLE.fullmatch(str(one["policy"])) is not None


def answers_sha256(policy: Callable[..., Any], problem: Problem, name: str) -> str:
    """Of a policy's answers at fixed states on every date. Raising counts as an answer."""
    caller, threads = Caller(policy, problem, name), torch.get_num_threads()
    torch.set_num_threads(1)  # a product's last bits depend on the number of threads
    try:
        digest, first = _answers(caller)
        # Twice, since these calls could leave a memory in a state that later checks miss.
        _, again = _answers(caller)
    finally:
        torch.set_num_threads(threads)
    if not torch.allclose(first, again, rtol=_TOLERANCE, atol=_TOLERANCE, equal_nan=True):
        raise InputError(
            f"the policy {name} is random, or has a memory: it gave two answers for the same "
            f"state. Remove the noise or dropout (call .eval()). {MEMORY_RULE}"
        )
    return digest


@torch.no_grad()
def _answers(caller: Caller) -> tuple[str, Tensor]:
    """Their digest, and for each state one weighted sum of the answer."""
    digest, sums, problem = hashlib.sha256(), [], caller.problem
    for state in _states(problem):
        try:
            parts = [part.reshape(_STATES, -1) for part in _scaled_parts(caller, state)]
            answers = torch.cat(parts, dim=1)
        except Exception:  # whether that matters is for the audit to say
            answers = state.time.new_full((_STATES, len(problem.market.assets)), torch.nan)
        # Rounded, since a solver's warm start moves the last digits.
        digest.update((answers.round(decimals=7) + 0.0).numpy().tobytes())
        sums.append(answers @ torch.linspace(1, 2, answers.shape[1], dtype=torch.float64))
    return digest.hexdigest(), torch.cat(sums)


def _scaled_parts(caller: Caller, state: Arguments) -> Iterator[Tensor]:
    spending, weights = caller.parts(state)
    if weights is not None:
        yield weights if weights.ndim else weights.expand(_STATES)
    if spending is not None:
        yield spending.squeeze().expand(_STATES) / money_unit(caller.problem)


def _states(problem: Problem) -> Iterator[Arguments]:
    generator = torch.Generator().manual_seed(0)

    def normals(width: int) -> Tensor:
        return torch.randn(_STATES, width, generator=generator, dtype=torch.float64)

    start, assets = problem.start(_STATES, "cpu"), len(problem.market.assets)
    today = problem.market.coefficients(start.new_zeros(_STATES), start)
    volatility = today.predictor_covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    for step in range(problem.steps):
        for ends in _SPREADS:
            spread = torch.linspace(*ends, _STATES, dtype=torch.float64)[:, None]
            wealth = wealth_scale(problem) * (spread * normals(1)).exp()[:, 0]
            predictors = start + 2 * spread * volatility * normals(start.shape[1])
            holdings = normals(assets + 1).softmax(1)[:, 1:]
            time = wealth.new_full((_STATES,), problem.time(step))
            if (life := problem.life) is None:
                yield Arguments(time, wealth, predictors, holdings)
                continue
            wage, noise, level = (spread * normals(3) / 3).exp().T
            income = life.fixed_income[step] + life.wage_income[step] * wage * noise
            spent = money_unit(problem) * level
            yield Arguments.of(problem, time, wealth, predictors, income, wage, spent)
