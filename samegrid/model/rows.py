"""The feasible set on a batch of paths. Callers need not know which kinds of limit it has.

Proof: docs/method.md, "The dual"; docs/limits.md, "Why the certificate holds".
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from samegrid.model.constraints import FeasibleSet
from samegrid.model.market import apply, dot

if TYPE_CHECKING:
    from samegrid.model.problem import Problem
    from samegrid.model.state import State


SLACK_ROUNDING = 1e-12
"""A slack below this much weight counts as zero; the rounding allowance pays for it."""
_MANY_ASSETS = 40


class Contact(Protocol):
    """Where a dual's half-spaces touch the norm limits. Any values give a valid dual."""

    @property
    def weights(self) -> Tensor: ...

    @property
    def signs(self) -> Tensor | None: ...


class Rows:
    """``loadings`` is A at the paths' states, (n, n) or (N, n, n); only limits on risk read it."""

    def __init__(self, constraints: FeasibleSet, device: torch.device) -> None:
        self.norms = constraints.norms
        self.linear = torch.tensor(constraints.linear, device=device)
        self.limits = torch.tensor(constraints.limits, device=device)
        self.scales = torch.tensor(constraints.row_scales, device=device)
        self._in_force = (
            torch.tensor(constraints.in_force, device=device) if constraints.lifted else None
        )
        self.centres = [torch.tensor(norm.centre, device=device) for norm in self.norms]
        padded = torch.nn.functional.pad(self.linear, (0, 0, 0, len(self.norms)))
        # The leading rows that each hold one asset need no matrix product, where assets are many.
        single = np.count_nonzero(constraints.linear, axis=1) == 1
        count = int(single.cumprod().sum()) if constraints.linear.shape[1] >= _MANY_ASSETS else 0
        self._bounded = self.linear[:count].abs().argmax(1)
        self._coefficients = self.linear[:count].sum(1)
        self._scaled = self.limits / self.scales, (padded.T / self.scales)[:, count:]

    def combination(self, multipliers: Tensor) -> Tensor:
        """The linear rows' part of Γᵀμ, (N, n)."""
        count = len(self._bounded)
        total = multipliers[:, count : len(self.linear)] @ self.linear[count:]
        if not count:
            return total
        index = self._bounded.expand(len(total), -1)
        return total.scatter_add(1, index, multipliers[:, :count] * self._coefficients)

    def linear_slack(self, weights: Tensor) -> Tensor:
        """The slacks in units of weight, with nothing yet taken off a norm's limit, (N, rows)."""
        (limits, columns), count = self._scaled, len(self._bounded)
        slack = torch.addmm(limits[count:], weights, columns, alpha=-1)
        if not count:
            return slack
        own = weights.gather(1, self._bounded.expand(len(weights), -1))
        bounds = torch.addcmul(limits[:count], own, self._coefficients.sign(), value=-1)
        return torch.cat([bounds, slack], dim=1)

    def slack(self, weights: Tensor, loadings: Tensor | None) -> Tensor:
        """Each row's slack in units of weight, (N, rows); times ``scales``, in its own units."""
        slack = self.linear_slack(weights)
        pairs = zip(self.norms, self.centres, strict=True)
        for row, (norm, centre) in enumerate(pairs, len(self.linear)):
            if norm.on_risk:
                assert loadings is not None
                size = apply(loadings.mT, weights - centre).norm(dim=1)
            else:
                size = weights.abs().sum(1)
            slack[:, row] -= size / norm.scale
        return slack

    def prices(self, multipliers: Tensor, contact: Contact, loadings: Tensor) -> "Prices":
        """Replace each norm limit by a half-space that contains it, whatever ``contact`` is."""
        normals = []
        if self._in_force is not None:
            multipliers = multipliers * self._in_force
        for norm, centre in zip(self.norms, self.centres, strict=True):
            if norm.on_risk:
                exposure = apply(loadings.mT, contact.weights - centre)
                unit = exposure / exposure.norm(dim=1, keepdim=True).clamp(min=1e-100)
                normals.append(apply(loadings, unit))
            else:
                signs = contact.weights.sign() if contact.signs is None else contact.signs
                normals.append(signs.clamp(-1.0, 1.0))
        return Prices(self, multipliers, tuple(normals))


@dataclass(frozen=True)
class Prices:
    """Multipliers μ on half-spaces ``Γπ ≤ g`` that contain the feasible set, on N paths.

    A norm limit's half-space is ``normal·(π - centre) ≤ limit``, and differs from path to path.
    """

    rows: Rows
    multipliers: Tensor  # (N, rows)
    normals: tuple[Tensor, ...]  # (N, n) for each norm limit

    @cached_property
    def distortion(self) -> Tensor:
        """Γᵀμ, which the dual takes off the premium, (N, n)."""
        total = self.rows.combination(self.multipliers)
        for row, normal in enumerate(self.normals, len(self.rows.linear)):
            total = total.addcmul(self.multipliers[:, row, None], normal)
        return total

    @cached_property
    def cost(self) -> Tensor:
        """g·μ, which is at least ``distortion·π`` for every feasible π, (N,)."""
        total = self.multipliers @ self.rows.limits
        pairs = zip(self.normals, self.rows.centres, strict=True)
        for row, (normal, centre) in enumerate(pairs, len(self.rows.linear)):
            total = total.addcmul(self.multipliers[:, row], normal @ centre)
        return total

    def defect(self, weights: Tensor) -> Tensor:
        """``μ·(g - Γπ)``, (N,)."""
        return self.cost - dot(self.distortion, weights)

    def slack(self, weights: Tensor) -> Tensor:
        """``g - Γπ`` in units of weight, (N, rows). It is never below the limit's own slack."""
        return self.to_half_spaces(self.rows.linear_slack(weights), weights)

    def to_half_spaces(self, slack: Tensor, weights: Tensor) -> Tensor:
        """Overwrite the norm limits' columns of ``slack`` with their half-spaces' slacks."""
        limits = zip(self.rows.norms, self.rows.centres, self.normals, strict=True)
        for row, (norm, centre, normal) in enumerate(limits, len(self.rows.linear)):
            slack[:, row] = (norm.limit - dot(normal, weights - centre)) / norm.scale
        return slack

    def at(self, path: int) -> "Prices":
        """One path's prices, which broadcast against any number of weights."""
        one = slice(path, path + 1)
        return Prices(self.rows, self.multipliers[one], tuple(n[one] for n in self.normals))


@lru_cache(maxsize=16)
def rows_of(constraints: FeasibleSet, device: torch.device) -> Rows:
    # Kept tensors must be usable in training, wherever they were first asked for.
    with torch.inference_mode(False):
        return Rows(constraints, device)


def rows_at(state: "State") -> Rows:
    """The limits in force at the state's date."""
    return rows_of(state.problem.constraints_at(state.step), state.predictors.device)


def loadings_if_needed(problem: "Problem", time: Tensor, predictors: Tensor) -> Tensor | None:
    if not problem.constraints.limits_risk:
        return None
    return problem.market.coefficients(time, predictors).loadings


class PeriodStates(NamedTuple):
    step: int  # the first of the steps that share their limits
    states: Tensor | slice


def period_index(problem: "Problem", time: Tensor) -> Tensor | int:
    """Each state's place in ``problem.periods``; one number if they all share it."""
    if not problem.constraints.changes or not len(time):
        return 0
    steps = (time / problem.step_length + 1e-6).long().clamp(min=0)
    firsts = steps.new_tensor([period.start for period in problem.periods])
    index = torch.bucketize(steps, firsts, right=True) - 1
    return int(index[0]) if (index == index[0]).all() else index


def states_by_period(problem: "Problem", time: Tensor) -> list[PeriodStates]:
    """Group a batch of states by the limits in force at their dates."""
    index, firsts = period_index(problem, time), [period.start for period in problem.periods]
    if isinstance(index, int):
        return [PeriodStates(firsts[index], slice(None))]
    met = index.unique().tolist()
    return [PeriodStates(firsts[period], (index == period).nonzero()[:, 0]) for period in met]


def in_order(periods: Sequence[PeriodStates], parts: Sequence[Tensor]) -> Tensor:
    """Join each period's part of an answer, in the order of the batch."""
    places = [states for _, states in periods if isinstance(states, Tensor)]
    return torch.cat(list(parts))[torch.cat(places).argsort()] if places else parts[0]


def under_limits_by_date(
    problem: "Problem", time: Tensor, answer: Callable[[FeasibleSet, Tensor | slice], Tensor]
) -> Tensor:
    """``answer(limits, states)`` for each group of states that shares its limits, put in order."""
    periods = states_by_period(problem, time)
    return in_order(periods, [answer(problem.constraints_at(step), own) for step, own in periods])


def slack_at(problem: "Problem", time: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
    """Each row's slack at these states, in units of weight, (N, rows)."""

    def slack(limits: FeasibleSet, states: Tensor | slice) -> Tensor:
        loadings = loadings_if_needed(problem, time[states], predictors[states])
        return rows_of(limits, weights.device).slack(weights[states], loadings)

    return under_limits_by_date(problem, time, slack)
