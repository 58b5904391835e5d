"""Continuations from audited states, and the summands of a changed first action."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from samegrid.engine.banks import Bank
from samegrid.engine.laws import Law
from samegrid.engine.walk import Step, walk
from samegrid.kinds.frictionless.accounts import Account, Accounts, budget_loss
from samegrid.kinds.frictionless.narrowing import Narrowing
from samegrid.model.market import Coefficients, dot
from samegrid.model.state import Position
from verify.bounds.far_paths import FarPaths, far_paths, where_defined
from verify.bounds.feasibility import rounding_allowance, with_market_checked
from verify.bounds.moments import Moments
from verify.core.calibration import Calibration, calibrate, calibration_figures
from verify.core.passes import Audit
from verify.kinds.frictionless.geometry import Geometry
from verify.kinds.frictionless.visits import Visit


@dataclass(frozen=True)
class Restart:
    """One state's test paths, which are ``paths`` of ``accounts``, and its calibration."""

    visit: Visit
    accounts: Accounts
    paths: slice
    first: Step
    narrowing: Narrowing
    calibration: Calibration
    allowance: float  # absolute
    first_entries: Tensor  # the companion's compensator after the first date
    far: FarPaths | None  # they follow ``paths``

    def moments(self, summand: Tensor) -> Moments:
        """Of a summand on all of ``accounts``: its test paths, and what the far paths add."""
        sample = Moments.of(summand[self.paths])
        if self.far is None:
            return sample
        return self.far.extend(sample, summand[self.paths.stop :][: self.far.count])

    @cached_property
    def coefficients(self) -> Coefficients:
        """At the state, as a batch of one."""
        one, market = slice(self.paths.start, self.paths.start + 1), self.first.coefficients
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
        return self.first.companion.weights[self.paths.start]

    @cached_property
    def geometry(self) -> Geometry:
        constraints = self.accounts.problem.constraints
        return Geometry.of(constraints, self.companion, self.coefficients.loadings)

    def residuals(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        """F and Z, (actions, paths), if the companion takes over after each of ``actions``.

        The budget identity holds for infeasible weights too, with κ below zero.
        """
        problem, account, own = self.accounts.problem, self.accounts.companion, self.paths
        log_ratio, exposure_gap = self._log_ratio(actions, self.companion)
        defect = self.first.prices.at(own.start).defect(actions) + self.narrowing.defect(
            exposure_gap
        )
        later = log_ratio.exp() * (account.compensator - self.first_entries)[own]
        fenchel = self.accounts.fenchel(
            account.log_wealth[own] + log_ratio, self.calibration.log_y, own
        )
        first = budget_loss(defect, problem.step_length)[:, None]
        return fenchel, fenchel + self.calibration.y * (first + later)

    def utility_gains(self, actions: Tensor) -> Tensor:
        """``U(X^a) - U(X)``, (actions, paths), if the policy takes over after each action."""
        assert self.first.policy is not None
        log_ratio, _ = self._log_ratio(actions, self.first.policy.weights[self.paths.start])
        weight = self.accounts.utility_weight(self.accounts.policy)[self.paths]
        return weight * self.accounts.problem.utility.gain(log_ratio)

    def summand(self, account: Account) -> Tensor:
        return self.accounts.residual(account, self.calibration.log_y)[self.paths]

    def checks(self, account: Account) -> list[Moments]:
        """The utility and the budget, for ``reason_to_withhold``."""
        figures = self.accounts.utility_weight(account), self.accounts.budget(account)
        return [Moments.of(figure[self.paths]) for figure in figures]

    def _log_ratio(self, actions: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
        """What each action adds to log wealth over ``base``, and ``Aᵀ(action - base)``."""
        h, coefficients = self.accounts.problem.step_length, self.coefficients
        move, held = (
            Position.of(actions - base, coefficients),
            Position.of(base[None], coefficients),
        )
        drift = dot(move.weights, coefficients.premium)
        drift = drift - dot(move.exposure, held.exposure + 0.5 * move.exposure)
        noise = move.exposure @ self.first.traded[self.paths].T
        return h * drift[:, None] + math.sqrt(h) * noise, move.exposure


def restart(audit: Audit, visits: Sequence[Visit]) -> list[Restart]:
    """Simulate visits that share a date in one batch, each on its own two banks."""
    problem = audit.dual.problem
    far = far_paths(problem, visits[0].step, audit.seed, audit.device)
    return where_defined(problem, far, lambda usable: _restart(audit, visits, usable))


def _restart(audit: Audit, visits: Sequence[Visit], far: FarPaths | None) -> list[Restart]:
    problem, settings = audit.dual.problem, audit.settings
    counts = {Bank.CALIBRATION: settings.state_calibration_paths, Bank.TEST: settings.state_paths}
    each = sum(counts.values()) + (far.count if far else 0)
    shocks = []
    for visit in visits:
        shocks += [audit.shocks(bank, n, 1 + visit.index) for bank, n in counts.items()]
        shocks += [far] if far else []
    predictors = torch.stack([visit.predictors for visit in visits]).to(audit.device)

    def at_initial_wealth(time: Tensor, wealth: Tensor, state: Tensor) -> Tensor:
        # A continuation that ignores wealth serves every first action.
        return audit.policy(time, torch.full_like(wealth, problem.initial_wealth), state)

    dates = walk(
        audit.dual,
        shocks,
        audit.law(Law.COMPANION),
        at_initial_wealth if settings.faces == "paired" else None,
        first_step=visits[0].step,
        predictors=predictors.repeat_interleave(each, dim=0),
    )
    dates = with_market_checked(problem, dates)
    accounts, first = audit.accounts(each * len(visits)), next(dates)
    narrowing = accounts.advance(first)
    first_entries = accounts.companion.compensator
    allowance = rounding_allowance(accounts.book(dates))
    figures = calibration_figures(accounts)

    restarts = []
    for start, visit in zip(range(0, each * len(visits), each), visits, strict=True):
        paths = slice(start + counts[Bank.CALIBRATION], start + sum(counts.values()))
        calibration = calibrate(figures[:, start : paths.start], problem.utility, settings)
        restarts.append(
            Restart(
                visit, accounts, paths, first, narrowing.at(start), calibration,
                allowance * calibration.y, first_entries, far,
            )
        )  # fmt: skip
    return restarts
