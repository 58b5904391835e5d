"""Each call of a user's code, checked for its shapes, its numbers and its determinism.

Proof: docs/user-policies.md, "It must be a function of its arguments".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.model.problem import Problem
from verify.policies.arguments import Answer, Arguments, spends
from verify.policies.calling import Caller
from verify.policies.files import PolicyFile

MEMORY_RULE = (
    "A policy must be a function of its arguments alone, so it may not keep a peak, a last weight "
    "or a count of calls."
)
PROJECTION_OFFER = (
    "To certify it with the projection onto the limits as its last layer, give `samegrid verify` "
    "--project, or `certify` project=True"
)
_PROBE_PATHS = 8


class PolicyFault(InputError):
    """At some state the policy breaks a limit, returns no number or raises."""

    @property
    def finding(self) -> str:
        return str(self).partition(" Only a policy within")[0].rstrip(".")


class BreaksLimit(PolicyFault):
    """The weights pass a limit by more than rounding."""


class NotFinite(PolicyFault):
    """The weights or the spending are NaN or infinite."""


class PartialAnswer(NamedTuple):
    """None stands for a part that the code leaves to others."""

    spending: Tensor | None
    weights: Tensor | None

    def columns(self, problem: Problem, state: Arguments) -> Tensor:
        nothing = 0 * state.time
        spending = nothing if self.spending is None else self.spending
        weights = nothing[:, None] if self.weights is None else self.weights
        return Answer(spending, weights).columns(problem)


class CheckedCode:
    """With ``only_spending``, the code returns the spending alone."""

    def __init__(self, file: PolicyFile, problem: Problem, only_spending: bool = False) -> None:
        self.name, self.problem, self._only_spending = file.name, problem, only_spending
        self.caller = Caller(file.policy, problem, file.name)

    def __call__(self, state: Arguments, compared: bool = False) -> PartialAnswer:
        """If ``compared``, some of the states are asked again in a batch of their own."""
        try:
            spending, weights = self.caller.parts(state)
        except InputError:
            raise
        except Exception as error:
            raise PolicyFault(
                f"the policy {self.name} failed at {self._where_it_raises(state)}: "
                f"{type(error).__name__}: {error}"
            ) from error
        if self._only_spending:
            spending, weights = weights if spending is None else spending, None
        paths = len(state.time)
        if weights is not None:
            shape = paths, len(self.problem.market.assets)
            self._check_numbers(state, weights, shape, "(paths, assets)")
        if spending is not None:
            spending = spending.expand(paths) if not spending.ndim else spending
            spending = spending[:, 0] if spending.shape == (paths, 1) else spending
            self._check_numbers(state, spending, (paths,), "spending shaped (paths,)")
            self._check_spending(state, spending)
        answer = PartialAnswer(spending, weights)
        if compared:
            self._check_is_a_function(state, answer.columns(self.problem, state))
        return answer

    def _check_numbers(
        self, state: Arguments, values: Tensor, shape: tuple[int, ...], wanted: str
    ) -> None:
        if values.shape != shape:
            raise PolicyFault(
                f"the policy {self.name} returned the shape {tuple(values.shape)} at time "
                f"{float(state.time[0]):g}; it must return {wanted}, here {shape}."
            )
        if not (usable := values.isfinite().reshape(len(values), -1).all(1)).all():
            where = state.describe(self.problem, mildest(state, ~usable))
            raise NotFinite(f"the policy {self.name} returned NaN or infinity at {where}.")

    def _check_spending(self, state: Arguments, spending: Tensor) -> None:
        if not spends(self.problem) and spending.any():
            raise InputError(
                f"the policy {self.name} spends, and the problem has no spending. Return the "
                "weights alone, or add spending to the problem."
            )
        if (negative := spending < 0).any():
            path = mildest(state, negative)
            raise PolicyFault(
                f"the policy {self.name} spends {float(spending[path]):.6g}, which is negative, "
                f"at {state.describe(self.problem, path)}."
            )

    def _where_it_raises(self, state: Arguments) -> str:
        """Halve the batch down to one state that still raises."""
        time, state = float(state.time[0]), state.at(_distances(state).argsort())
        while (count := len(state.time)) > 1:
            halves = state.at(slice(count // 2)), state.at(slice(count // 2, None))
            if (failing := next(filter(self._raises, halves), None)) is None:
                return f"time {time:g}"
            state = failing
        return state.describe(self.problem, 0)

    def _raises(self, state: Arguments) -> bool:
        try:
            self.caller.parts(state)
        except Exception:
            return True
        return False

    def _check_is_a_function(self, state: Arguments, given: Tensor) -> None:
        """A path's answer may depend on neither chance, nor memory, nor the other paths."""
        paths = torch.arange(len(given), device=given.device)[-_PROBE_PATHS:].flip(0)
        some = state.at(paths)
        once, again = (self(some).columns(self.problem, some) for _ in range(2))
        if not torch.equal(once, again):
            raise InputError(
                f"the policy {self.name} is random, or has a memory: it gave two answers for the "
                f"same state at time {float(state.time[0]):g}. Remove the noise or dropout (call "
                f".eval()). {MEMORY_RULE}"
            )
        # A float32 product rounds differently in batches of different sizes.
        if not torch.allclose(once, given[paths], rtol=2e-5, atol=2e-5):
            raise InputError(
                f"the policy {self.name} is random, has a memory, or its answer for one state "
                "depends on the others in the batch. Remove any seeded noise or batch statistics "
                f"(call .eval()). {MEMORY_RULE}"
            )


def mildest(state: Arguments, faulty: Tensor) -> int:
    """The least unusual of the faulty states."""
    return int(_distances(state).where(faulty, torch.inf).argmin())


def _distances(state: Arguments) -> Tensor:
    """Roughly how unusual each state of a batch is."""
    moves = torch.column_stack([state.wealth.clamp(min=1e-300).log(), state.predictors])
    moves = (moves - moves.median(0).values).abs()
    return (moves / moves.mean(0)).nan_to_num(0.0).sum(1)
