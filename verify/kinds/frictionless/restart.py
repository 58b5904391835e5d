"""Continuations from audited states, and the summands of a changed first action.

Proof: docs/method.md, "Statements at one state".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from samegrid.engine.banks import Bank
from samegrid.engine.ledger import LedgerAccount
from samegrid.engine.protocols import AnyPolicy
from samegrid.engine.sampling import Law
from samegrid.engine.walk import Step
from samegrid.kinds.frictionless.narrowing import Narrowing
from samegrid.kinds.frictionless.step import FrictionlessStep, budget_loss
from samegrid.model.market import Coefficients, dot
from samegrid.model.state import Position, State
from verify.bounds.far_paths import FarPaths, far_paths, where_defined
from verify.bounds.moments import Moments
from verify.core.context import AuditContext
from verify.core.feasibility import rounding_allowance
from verify.core.visits import Visit
from verify.kinds.frictionless.calibration import FrictionlessCalibration, FrictionlessLedger
from verify.kinds.frictionless.geometry import Geometry


@dataclass(frozen=True)
class Restart:
    """One state's test paths, which are ``paths`` of ``ledger``, and its calibration."""

    visit: Visit
    ledger: FrictionlessLedger
    paths: slice
    first: Step[FrictionlessStep, Position]
    narrowing: Narrowing
    calibration: FrictionlessCalibration
    allowance: float  # absolute
    first_entries: Tensor  # the companion's compensator after the first date
    far: FarPaths | None  # they follow ``paths``

    def moments(self, summand: Tensor) -> Moments:
        """Of a summand on all of ``ledger``: its test paths, and what the far paths add."""
        sample = Moments.of(summand[self.paths])
        if self.far is None:
            return sample
        return self.far.extend(sample, summand[self.paths.stop :][: self.far.count])

    @cached_property
    def coefficients(self) -> Coefficients:
        """At the state, as a batch of one."""
        one, market = slice(self.paths.start, self.paths.start + 1), self.first.state.coefficients
        values = {entry.name: getattr(market, entry.name) for entry in fields(market)}
        shared = {"loadings", "traded", "orthogonal"}
        return Coefficients(
            **{
                name: (value if value.ndim == 2 else value[one][0])
                if name in shared
                else value[one]
                for name, value in values.items()
            }
        )

    @property
    def companion(self) -> Tensor:
        return self.first.dual.companion.weights[self.paths.start]

    @cached_property
    def geometry(self) -> Geometry:
        constraints = self.ledger.problem.constraints_at(self.visit.step)
        return Geometry.of(constraints, self.companion, self.coefficients.loadings)

    def residuals(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        """F and Z, (actions, paths), if the companion takes over after each of ``actions``.

        The budget identity holds for infeasible weights too, with κ below zero.
        """
        problem, account, own = self.ledger.problem, self.ledger.companion, self.paths
        log_ratio, exposure_gap = self._log_ratio(actions, self.companion)
        defect = self.first.dual.prices.at(own.start).defect(actions) + self.narrowing.defect(
            exposure_gap
        )
        later = log_ratio.exp() * (account.compensator - self.first_entries)[own]
        final = account.payouts[0].on(own)
        changed = final._replace(log_amount=final.log_amount + log_ratio)
        fenchel = changed.fenchel(problem.utility, self.calibration.log_y)
        first = budget_loss(defect, problem.step_length)[:, None]
        return fenchel, fenchel + self.calibration.y * (first + later)

    def utility_gains(self, actions: Tensor) -> Tensor:
        """``U(X^a) - U(X)``, (actions, paths), if the policy takes over after each action."""
        log_ratio, _ = self._log_ratio(actions, self.first.actions[1].weights[self.paths.start])
        weight = self.ledger.utility_weight(self.ledger.policies[0])[self.paths]
        return weight * self.ledger.problem.utility.gain(log_ratio)

    def summand(self, account: LedgerAccount) -> Tensor:
        return self.ledger.residual(account, self.calibration.log_y)[self.paths]

    def checks(self, account: LedgerAccount) -> list[Moments]:
        """The utility and the budget, for ``reason_to_withhold``."""
        figures = self.ledger.utility_weight(account), self.ledger.budget(account)
        return [Moments.of(figure[self.paths]) for figure in figures]

    def _log_ratio(self, actions: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
        """What each action adds to log wealth over ``base``, and ``Aᵀ(action - base)``."""
        h, coefficients = self.ledger.problem.step_length, self.coefficients
        move, held = (
            Position.of(actions - base, coefficients),
            Position.of(base[None], coefficients),
        )
        drift = dot(move.weights, coefficients.premium)
        drift = drift - dot(move.exposure, held.exposure + 0.5 * move.exposure)
        noise = move.exposure @ self.first.dual.shocks.traded[self.paths].T
        return h * drift[:, None] + math.sqrt(h) * noise, move.exposure


def restart(audit: AuditContext, visits: Sequence[Visit], policy: AnyPolicy) -> list[Restart]:
    """Simulate visits that share a date in one batch, each on its own two banks."""
    problem = audit.problem
    far = far_paths(problem, visits[0].step, audit.seed, audit.device)
    return where_defined(problem, far, lambda usable: _restart(audit, visits, policy, usable))


def _restart(
    audit: AuditContext, visits: Sequence[Visit], policy: AnyPolicy, far: FarPaths | None
) -> list[Restart]:
    problem, settings = audit.problem, audit.settings
    counts = {Bank.CALIBRATION: settings.state_calibration_paths, Bank.TEST: settings.state_paths}
    each = sum(counts.values()) + (far.count if far else 0)
    shocks = []
    for visit in visits:
        shocks += [audit.shocks(bank, n, 1 + visit.index) for bank, n in counts.items()]
        shocks += [far] if far else []
    predictors = torch.stack([visit.predictors for visit in visits]).to(audit.device)

    def at_initial_wealth(time: Tensor, wealth: Tensor, state: Tensor) -> Tensor:
        # A continuation that ignores wealth serves every first action.
        return policy(time, torch.full_like(wealth, problem.initial_wealth), state)

    state = State(problem, visits[0].step, predictors.repeat_interleave(each, dim=0))
    policies = [at_initial_wealth] if settings.faces == "paired" else []
    steps = audit.walk(shocks, policies, Law.COMPANION, state)
    ledger = FrictionlessLedger(first := next(steps))
    ledger.book(first)
    first_entries = ledger.companion.compensator
    for step in steps:
        ledger.book(step)
    allowance = rounding_allowance(ledger, ledger.audited[0])
    figures, narrowing = ledger.calibration_figures().cpu(), first.dual.narrowing

    restarts = []
    for start, visit in zip(range(0, each * len(visits), each), visits, strict=True):
        paths = slice(start + counts[Bank.CALIBRATION], start + sum(counts.values()))
        own = figures[:, start : paths.start]
        calibration = FrictionlessCalibration.of(own, problem.utility, settings)
        restarts.append(
            Restart(
                visit, ledger, paths, first, narrowing.at(start), calibration,
                allowance * calibration.y, first_entries, far,
            )
        )  # fmt: skip
    return restarts
