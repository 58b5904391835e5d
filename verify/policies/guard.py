"""A user's policy, held at every call to what the certificate assumes of it."""

import sys
from contextlib import redirect_stdout

import torch
from torch import Tensor

from samegrid.duality.accounts import SLACK_ROUNDING
from samegrid.errors import InputError
from samegrid.jobs import ranks
from samegrid.model.problem import Problem
from samegrid.networks.base import Policy
from samegrid.networks.hedge_program import HedgeProgram
from verify.policies.files import PolicyFile

ROUNDING_VIOLATION = 1e-5
"""The largest excess over a row, in units of weight, that is projected away and not refused."""
_PROBE_PATHS = 8


class GuardedPolicy:
    """Checks shape, finiteness, determinism and feasibility, and projects away rounding."""

    def __init__(self, policy: Policy, problem: Problem) -> None:
        self.policy, self.problem = policy, problem
        self.file = policy if isinstance(policy, PolicyFile) else None
        self.name = (
            self.file.name if self.file else getattr(policy, "__name__", type(policy).__name__)
        )
        self.dtype: torch.dtype | None = None
        self.program = HedgeProgram(problem)
        self.largest_violation = 0.0

    def __call__(self, time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        state = time, wealth, predictors
        weights = self._evaluate(state)
        self._check_is_a_function(state, weights)
        return self._projected(state, weights)

    def leniently(self, time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        """For states beyond those certified: the nearest feasible weights, refusing nothing."""
        try:
            weights = self._evaluate((time, wealth, predictors), finite=False)
        except InputError:
            weights = time.new_zeros(len(time), len(self.problem.market.assets))
        return self._nearest(weights.nan_to_num(0.0).clamp(-1e6, 1e6))

    def _nearest(self, weights: Tensor) -> Tensor:
        if not self.problem.constraints.names:
            return weights
        identity = torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
        return self.program.solver(weights.device).solve(identity, weights).weights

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

    def _evaluate(self, state: tuple[Tensor, ...], finite: bool = True) -> Tensor:
        time = state[0]
        try:
            result = self._call(state)
            weights = (
                torch.as_tensor(result, dtype=torch.float64, device=time.device).detach().clone()
            )
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"the policy {self.name} failed at time {float(time[0]):g}: "
                f"{type(error).__name__}: {error}"
            ) from error
        shape = len(time), len(self.problem.market.assets)
        if weights.shape != shape:
            raise InputError(
                f"the policy {self.name} returned the shape {tuple(weights.shape)}; it must "
                f"return (paths, assets), here {shape}."
            )
        if finite and not (usable := weights.isfinite().all(1)).all():
            path = int((~usable).nonzero()[0])
            raise InputError(
                f"the policy {self.name} returned NaN or infinity at {self._where(state, path)}."
            )
        return weights

    def _call(self, state: tuple[Tensor, ...]) -> Tensor:
        """A float32 network refuses float64 inputs, so the first call settles which it gets."""
        if self.dtype is None:
            self.dtype = torch.float64
            try:
                return self._call(state)
            except RuntimeError as error:
                if not any(word in str(error) for word in ("dtype", "Double", "double")):
                    raise
                self.dtype = torch.float32
        # Copies, in case it writes to its arguments; what it prints is not a result.
        with redirect_stdout(sys.stderr):
            return self.policy(*(part.to(self.dtype, copy=True) for part in state))

    def _check_is_a_function(self, state: tuple[Tensor, ...], weights: Tensor) -> None:
        """A path's weights may depend on neither chance, nor memory, nor the other paths."""
        probe = tuple(part[-_PROBE_PATHS:].flip(0) for part in state)
        once, again = self._evaluate(probe), self._evaluate(probe)
        if not torch.equal(once, again):
            raise InputError(
                f"the policy {self.name} is random: it gave two answers for the same state at "
                f"time {float(state[0][0]):g}. Remove the noise or dropout (call .eval())."
            )
        # A float32 product rounds differently in batches of different sizes.
        if not torch.allclose(once, weights[-_PROBE_PATHS:].flip(0), rtol=2e-5, atol=2e-5):
            raise InputError(
                f"the policy {self.name} is random, or its answer for one state depends on the "
                "others in the batch. Remove any seeded noise or batch statistics (call .eval())."
            )

    def _projected(self, state: tuple[Tensor, ...], weights: Tensor) -> Tensor:
        constraints = self.problem.constraints
        if not constraints.names:
            return weights
        rows, limits = self.problem.rows_on(weights.device)
        excess = weights @ rows.T - limits
        scaled = excess / rows.abs().amax(1)
        path, row = divmod(int(scaled.argmax()), len(limits))
        if scaled[path, row] > ROUNDING_VIOLATION:
            raise InputError(
                f"the policy {self.name} breaks {constraints.names[row]} by "
                f"{float(excess[path, row]):.3g} at {self._where(state, path)}. Only a policy "
                "within the limits can be certified."
            )
        outside = (scaled.amax(1) > SLACK_ROUNDING).nonzero()[:, 0]
        if len(outside):
            self.largest_violation = max(self.largest_violation, float(scaled[path, row]))
            weights[outside] = self._nearest(weights[outside])
        return weights

    def _where(self, state: tuple[Tensor, ...], path: int) -> str:
        time, wealth, predictors = (
            float(state[0][path]),
            float(state[1][path]),
            state[2][path].tolist(),
        )
        named = zip(self.problem.market.predictors, predictors, strict=True)
        values = ", ".join(
            [f"wealth={wealth:.6g}", *(f"{name}={value:.6g}" for name, value in named)]
        )
        return f"step {round(time / self.problem.step_length)} (time {time:.4g}), state {values}"
