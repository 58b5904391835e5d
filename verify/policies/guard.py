"""A user's policy, held at every call to what the certificate assumes of it.

Proof: docs/user-policies.md, "It must be a function of its arguments".
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from samegrid.errors import Failure, InputError
from samegrid.jobs import ranks
from samegrid.model.problem import Problem
from samegrid.model.rows import SLACK_ROUNDING, slack_at
from verify.policies.calling import Arguments, Caller, market_is_defined
from verify.policies.files import PolicyFile
from verify.policies.mending import mended

ROUNDING_VIOLATION = 1e-5
"""The most that a weight may be moved to meet the limits; a share of the weight, above 100%."""
MEMORY_RULE = (
    "A policy must be a function of its arguments alone, so it may not keep a peak, a last weight "
    "or a count of calls."
)
_PROBE_PATHS = 8
_PROBED_WEALTH = 1e-15, 1e9  # times the initial wealth: float32 can square both


class PolicyFault(InputError):
    """At some state the policy breaks a limit, returns no number or raises."""

    @property
    def finding(self) -> str:
        return str(self).partition(" Only a policy within")[0].rstrip(".")


class NotFinite(PolicyFault):
    """The weights are NaN or infinite."""


class GuardedPolicy:
    """Checks shape, finiteness, determinism and feasibility, and projects away rounding."""

    def __init__(self, policy: Callable[..., Any], problem: Problem) -> None:
        self.policy, self.problem = policy, problem
        self.file = policy if isinstance(policy, PolicyFile) else None
        self.name = (
            self.file.name if self.file else getattr(policy, "__name__", type(policy).__name__)
        )
        self.caller = Caller(self.file.policy if self.file else policy, problem, self.name)
        self.largest_violation = 0.0
        self._remote = False
        self._record: list[tuple[Arguments, Tensor]] | None = None

    def __call__(
        self, time: Tensor, wealth: Tensor, predictors: Tensor, holdings: Tensor | None = None
    ) -> Tensor:
        if self._remote:
            if not market_is_defined(self.problem, time, predictors).all():
                raise Failure("the market's coefficients are not finite at remote predictors.")
            wealth = wealth.clamp(*(end * self.problem.initial_wealth for end in _PROBED_WEALTH))
        state = Arguments(time, wealth, predictors, holdings)
        weights = self.unprojected(state)
        if not self._remote:
            self._check_is_a_function(state, weights)
        weights = self._projected(state, weights)
        if self._record is not None:
            self._record.append((state, weights))
        return weights

    @contextmanager
    def in_remote_states(
        self, record: list[tuple[Arguments, Tensor]] | None = None
    ) -> Iterator[None]:
        """Answers are not compared across batches here, since vast inputs magnify rounding."""
        before = self._remote, self._record
        self._remote, self._record = True, record
        try:
            yield
        finally:
            self._remote, self._record = before

    def warnings(self) -> list[str]:
        largest = max(ranks.shared_map(lambda _: self.largest_violation, range(ranks.count())))
        notes = self.file.notes if self.file else []
        if not largest:
            return notes
        return [
            *notes,
            f"The policy exceeded a limit by up to {largest:.1e}, which is rounding. It was "
            "projected onto the limits, and this certificate is for the projected policy.",
        ]

    def unprojected(self, state: Arguments) -> Tensor:
        """Finite weights of the right shape, as the policy gave them."""
        try:
            weights = self.caller(state)
        except InputError:
            raise
        except Exception as error:
            raise PolicyFault(
                f"the policy {self.name} failed at {self._where_it_raises(state)}: "
                f"{type(error).__name__}: {error}"
            ) from error
        shape = len(state.time), len(self.problem.market.assets)
        if weights.shape != shape:
            raise PolicyFault(
                f"the policy {self.name} returned the shape {tuple(weights.shape)} at time "
                f"{float(state.time[0]):g}; it must return (paths, assets), here {shape}."
            )
        if not (usable := weights.isfinite().all(1)).all():
            where = state.describe(self.problem, self._mildest(state, ~usable))
            raise NotFinite(f"the policy {self.name} returned NaN or infinity at {where}.")
        return weights

    def _where_it_raises(self, state: Arguments) -> str:
        """Halve the batch down to one state that still raises."""
        time, state = float(state.time[0]), state.at(self._distances(state).argsort())
        while (count := len(state.time)) > 1:
            halves = state.at(slice(count // 2)), state.at(slice(count // 2, None))
            if (failing := next(filter(self._raises, halves), None)) is None:
                return f"time {time:g}"
            state = failing
        return state.describe(self.problem, 0)

    def _raises(self, state: Arguments) -> bool:
        try:
            self.caller(state)
        except Exception:
            return True
        return False

    def _distances(self, state: Arguments) -> Tensor:
        """Roughly how unusual each state of a batch is."""
        moves = torch.column_stack([state.wealth.log(), state.predictors])
        moves = (moves - moves.median(0).values).abs()
        return (moves / moves.mean(0)).nan_to_num(0.0).sum(1)

    def _mildest(self, state: Arguments, faulty: Tensor) -> int:
        return int(self._distances(state).where(faulty, torch.inf).argmin())

    def _check_is_a_function(self, state: Arguments, weights: Tensor) -> None:
        """A path's weights may depend on neither chance, nor memory, nor the other paths."""
        paths = torch.arange(len(weights), device=weights.device)[-_PROBE_PATHS:].flip(0)
        once, again = self.unprojected(state.at(paths)), self.unprojected(state.at(paths))
        if not torch.equal(once, again):
            raise InputError(
                f"the policy {self.name} is random, or has a memory: it gave two answers for the "
                f"same state at time {float(state.time[0]):g}. Remove the noise or dropout (call "
                f".eval()). {MEMORY_RULE}"
            )
        # A float32 product rounds differently in batches of different sizes.
        if not torch.allclose(once, weights[paths], rtol=2e-5, atol=2e-5):
            raise InputError(
                f"the policy {self.name} is random, has a memory, or its answer for one state "
                "depends on the others in the batch. Remove any seeded noise or batch statistics "
                f"(call .eval()). {MEMORY_RULE}"
            )

    def _projected(self, state: Arguments, weights: Tensor) -> Tensor:
        problem = self.problem
        if not problem.constraints.names:
            return weights
        excess = -slack_at(problem, state.time, state.predictors, weights)
        outside = (excess.amax(1) > SLACK_ROUNDING).nonzero()[:, 0]
        if not len(outside):
            return weights
        state, excess, given = state.at(outside), excess[outside], weights[outside]
        allowed = ROUNDING_VIOLATION * given.abs().clamp(min=1)
        # No rounding explains these, and vast weights would trouble the projection.
        broken = excess.amax(1) > 10 * allowed.sum(1)
        if not broken.any():
            weights[outside] = mended(problem, state, given, allowed)
            broken = ((weights[outside] - given).abs() > allowed).any(1)
        if broken.any():
            path = self._mildest(state, broken)
            row = int(excess[path].argmax())
            raise PolicyFault(
                f"the policy {self.name} breaks {problem.constraints.names[row]} by "
                f"{float(excess[path, row]) * problem.constraints.row_scales[row]:.3g} at "
                f"{state.describe(problem, path)}. Only a policy within the limits can be "
                "certified."
            )
        self.largest_violation = max(self.largest_violation, float(excess.max()))
        return weights
