"""What stays the same throughout one certificate, and what a kind of problem adds to the audit.

docs/kinds.md explains how to add a kind.

Proof: docs/method.md, "Value and loss".
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.ledger import PathLedger
from samegrid.engine.protocols import AnyPolicy, Kind
from samegrid.engine.sampling import Law
from samegrid.engine.walk import Step, walk
from samegrid.jobs import ranks
from samegrid.model.problem import Problem
from samegrid.model.state import State as MarketState
from samegrid.networks.base import StateNetwork
from verify.baselines.policies import baseline_policies
from verify.certificate import Bracket, Exclusion, Radius, StateStatement
from verify.core.evidence import Calibration, Evidence
from verify.core.feasibility import with_market_checked
from verify.core.value import ValueBounds, continuation_bracket
from verify.core.visits import Visit, withheld_states
from verify.policies.findings import Findings
from verify.settings import Settings

LedgerT = TypeVar("LedgerT", bound=PathLedger)
CalibrationT = TypeVar("CalibrationT", bound=Calibration)


@dataclass(frozen=True)
class Statements:
    """What a kind says beside the loss. The names mean what they do in a certificate."""

    value: ValueBounds
    radius: Radius
    states: list[StateStatement]
    warnings: list[str] = field(default_factory=list)
    exclusions: dict[str, Exclusion] = field(default_factory=dict)
    fields: Mapping[str, Any] = field(default_factory=dict)  # those that only this kind fills


@dataclass(frozen=True)
class AuditContext(ABC, Generic[LedgerT, CalibrationT]):
    """A frozen dual, and the banks that it is read on. Each kind of problem has a subclass."""

    dual: StateNetwork
    settings: Settings
    seed: int
    device: torch.device

    kind: ClassVar[Kind]
    shares_paths: ClassVar[bool] = True  # several policies take one pass, and not one each
    restarts: ClassVar[bool] = False  # it serves the radii that need restarts at states
    only_today: ClassVar[str]  # why there is no radius and no statement at a later state

    @property
    def problem(self) -> Problem:
        return self.dual.problem

    def changed(self, **settings: Any) -> Self:
        return replace(self, settings=replace(self.settings, **settings))

    def shocks(self, bank: Bank, count: int, step: int = 0) -> Shocks:
        return Shocks(self.seed, bank, step, 0, count, self.device)

    def blocks(self, bank: Bank, count: int, step: int = 0) -> list[Shocks]:
        """Runs of paths small enough for a CPU's cache, or large enough to fill a GPU, and
        never so large that a rank is left without one."""
        whole = self.shocks(bank, count, step)
        blocks = whole.split(self.kind.block_paths(self.problem, self.device))
        shares = min(ranks.count(), count)
        return blocks if len(blocks) >= shares else [whole.share(i, shares) for i in range(shares)]

    def walk(
        self,
        runs: Sequence[Shocks],
        policies: Sequence[AnyPolicy] = (),
        law: Law = Law.POLICY,
        start: MarketState | None = None,
    ) -> Iterator[Step]:
        """The walk under these settings."""
        law = law if self.settings.sampling == "shifted" else Law.REAL
        narrow = self.settings.narrow
        steps = walk(self.kind, self.dual, runs, law, policies, narrow=narrow, start=start)
        return with_market_checked(self.problem, steps)

    def is_companion(self, policy: AnyPolicy) -> bool:
        """If so, the policy need not be simulated twice."""
        return False

    def policies_to_walk(
        self, policy: AnyPolicy, trained: AnyPolicy, findings: Findings
    ) -> list[AnyPolicy]:
        """Those that the test pass follows beside the companion, the audited one first."""
        return [policy]

    def with_own_findings(
        self, stated: Statements, policy: AnyPolicy, findings: Findings, seen: Sequence[Evidence]
    ) -> Statements:
        """Add what the kind makes of the examination, and of each walked policy's evidence."""
        return stated

    def baseline_policies(self) -> dict[str, AnyPolicy]:
        return baseline_policies(self.problem)

    def continuation(self, evidence: Evidence, alpha: float) -> Bracket:
        """The bracket on q*, from ``value_summands``. Each end spends ``alpha``."""
        samples = evidence.samples
        return continuation_bracket(
            samples.dual_moment,
            samples.companion_value,
            evidence.allowance,
            self.problem.utility,
            alpha,
            self.settings,
        )

    @abstractmethod
    def book(self, steps: Iterator[Step], start_weight: Tensor | None = None) -> LedgerT:
        """A ledger of the steps that also keeps the kind's control variates."""

    @abstractmethod
    def calibration_figures(self, ledger: LedgerT) -> Tensor:
        """What ``calibrate`` needs of each path, (·, N)."""

    @abstractmethod
    def calibrate(self, figures: Tensor) -> CalibrationT: ...

    @abstractmethod
    def value_summands(self, ledger: LedgerT, calibration: CalibrationT) -> tuple[Tensor, Tensor]:
        """``companion_value`` and ``dual_moment``, with the means of ``X̂^(1-γ)`` and ``H^p``.
        With log utility their means are the companion's J, and D."""

    @abstractmethod
    def statements(
        self,
        policy: AnyPolicy,
        calibration: CalibrationT,
        evidence: Evidence,
        value: ValueBounds,
        alphas: Mapping[str, float],
    ) -> Statements:
        """``alphas["states"]`` is the chance of error that is left for them."""

    def no_radius(self) -> Radius:
        return Radius(None, dict.fromkeys(self.problem.market.assets), "none", self.only_today)

    def state_statement(self, visit: Visit, alpha: float, policy: AnyPolicy) -> StateStatement:
        """What is certified about the optimum at one state of the user's choice."""
        return withheld_states(self.problem, [visit], self.only_today)[0]
