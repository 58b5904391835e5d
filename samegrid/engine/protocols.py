"""What a kind of problem gives the engine: an investor and a dual.

Proof: docs/method.md, "The dual". docs/kinds.md explains how to add a kind.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from samegrid.model.rows import Prices
from samegrid.model.state import Payout, State, StepShocks

AnyPolicy = Callable[..., Any]
"""From a portfolio's ``policy_arguments`` to the answer that its ``act`` reads."""


class Action(Protocol):
    """What an investor does at a date."""

    @property
    def weights(self) -> Tensor: ...


ActionT = TypeVar("ActionT", bound=Action)


class Portfolio(Protocol[ActionT]):
    """One investor's part of the state on N paths. It is a named tuple of tensors."""

    @property
    def log_wealth(self) -> Tensor: ...

    @classmethod
    def starting_at(cls, state: State) -> Self: ...

    def policy_arguments(self, state: State) -> tuple[Tensor, ...]:
        """All that a policy is shown."""

    def act(self, state: State, answer: Tensor, /) -> ActionT:
        """The action that a policy's answer stands for."""

    def after(self, state: State, action: ActionT, shocks: StepShocks) -> Self:
        """The portfolio at the next date."""

    def payouts(self, state: State, action: ActionT, after: Self) -> Sequence[Payout]:
        """The amounts that yield utility in this step."""


class Charges(NamedTuple):
    """What one action is expected to lose of deflated wealth. Nothing here is negative."""

    total: Tensor  # on each path, (N,)
    entries: dict[str, Tensor]  # the total by cause, summed over paths; "rows" is (rows,)


class DualStep(ABC, Generic[ActionT]):
    """A dual at one date, on N paths. It is fixed before the step's shocks are drawn."""

    companion: ActionT  # the dual's own action
    prices: Prices  # the multipliers on the limits in force at this date
    shift: StepShocks  # the shocks' mean under the law that follows the companion's utility
    log_opening: Tensor | None = None  # added to log H before this date's charges
    shocks: StepShocks  # the walk sets these once every policy has acted

    def ask(self, policy: AnyPolicy, arguments: tuple[Tensor, ...]) -> Tensor:
        return policy(*arguments)

    @abstractmethod
    def exposure_gap(self, action: ActionT) -> Tensor:
        """``√h Aᵀ(π - π̂)``, along which sampling follows a policy, (N, n)."""

    @abstractmethod
    def charges(self, portfolio: Any, action: ActionT, slack: Tensor, log_price: Tensor) -> Charges:
        """``slack`` is the action's in each row, in units of weight, and may be overwritten.
        ``log_price`` is log H plus the path's log weight."""

    @abstractmethod
    def log_factor(self) -> Tensor:
        """``log H' - log H``, at ``shocks``."""

    def log_payout_price(self, payout: Payout, log_factor: Tensor) -> Tensor | float:
        """The log of what the dual pays for a unit of ``payout``, over H at this date."""
        return log_factor if payout.at_end else 0.0

    def checks(self) -> dict[str, Tensor]:
        """The conditions of the dual's own feasibility: the fault's wording, and whether the
        condition holds on all paths."""
        return {}


DualStepT = TypeVar("DualStepT", bound=DualStep)


@dataclass(frozen=True)
class Kind(Generic[DualStepT, ActionT]):
    """A kind of problem.

    Attributes:
        portfolio: Its investor.
        dual_step: From the dual's network, the state, the companion's portfolio, the step before
            (None at first) and the setting ``narrow``.
        rounding_allowance: The most that rounding can hide, over y, from each row's largest
            multiplier and largest excess.
        block_paths: How many paths to walk at once on a device.
        own_shocks: Standard normals a date, beyond those of the assets and predictors.
    """

    name: str
    portfolio: type[Portfolio[ActionT]]
    dual_step: Callable[[Any, State, Any, DualStepT | None, bool], DualStepT]
    rounding_allowance: Callable[[Problem, Array, Array], float]
    block_paths: Callable[[Problem, torch.device], int]
    own_shocks: int = 0

    def shock_count(self, problem: Problem) -> int:
        return len(problem.market.assets) + len(problem.market.predictors) + self.own_shocks
