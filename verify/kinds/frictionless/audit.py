"""The statements of a certificate without costs: the radii, single states and exclusions.

Proof: docs/method.md, "Radii" and "Statements at one state".
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from samegrid.engine.banks import Bank
from samegrid.engine.protocols import AnyPolicy
from samegrid.engine.walk import Step
from samegrid.kinds.following import follow
from samegrid.kinds.frictionless.step import FRICTIONLESS
from verify.certificate import StateStatement
from verify.core.context import AuditContext, Statements
from verify.core.evidence import Evidence
from verify.core.value import ValueBounds
from verify.core.visits import Visit, withheld_states
from verify.kinds.frictionless.calibration import (
    CALIBRATION_FIGURES,
    FrictionlessCalibration,
    FrictionlessLedger,
    LogUtilityLedger,
)
from verify.kinds.frictionless.exclusions import exclusions
from verify.kinds.frictionless.log_value import GrowthFit
from verify.kinds.frictionless.radius import conditional_radius, radii_by_period, restart_radius
from verify.kinds.frictionless.states import audit_states


class FrictionlessAudit(AuditContext[FrictionlessLedger, FrictionlessCalibration]):
    """The dual is cheap, so each policy has paths of its own, whose sampling follows it."""

    kind = FRICTIONLESS
    shares_paths = False
    restarts = True

    def book(self, steps: Iterator[Step], start_weight: Tensor | None = None) -> FrictionlessLedger:
        ledger = LogUtilityLedger if self.problem.utility.myopic else FrictionlessLedger
        return ledger.of(steps, start_weight)

    def calibration_figures(self, ledger: FrictionlessLedger) -> Tensor:
        return ledger.calibration_figures()

    def calibrate(self, figures: Tensor) -> FrictionlessCalibration:
        own, growth = figures[:CALIBRATION_FIGURES], figures[CALIBRATION_FIGURES:]
        calibration = FrictionlessCalibration.of(own, self.problem.utility, self.settings)
        return replace(calibration, growth=GrowthFit.of(growth)) if len(growth) else calibration

    def value_summands(
        self, ledger: FrictionlessLedger, calibration: FrictionlessCalibration
    ) -> tuple[Tensor, Tensor]:
        return ledger.value_summands(calibration)

    def statements(
        self,
        policy: AnyPolicy,
        calibration: FrictionlessCalibration,
        evidence: Evidence,
        value: ValueBounds,
        alphas: Mapping[str, float],
    ) -> Statements:
        problem, drawn, warnings = self.problem, self.draw_visits(policy), []
        visits = drawn + self._visits_to_other_periods(drawn, policy)
        if value.all_withheld:
            states = withheld_states(problem, visits, value.all_withheld)
        else:
            states = audit_states(self, visits, alphas["states"] / max(1, len(visits)), policy)
            if withheld := [state.withheld for state in states if state.withheld]:
                warnings.append(
                    f"Weight intervals are withheld at {len(withheld)} of {len(states)} states; at "
                    f"the first, {withheld[0]}. More verify.state_paths may help."
                )
        upper = value.residual.upper
        radius = conditional = conditional_radius(problem, upper, value.continuation.lower)
        if self.settings.radius != "conditional":
            alpha = alphas["weight"]
            sample = states[1 : len(drawn)]
            radius = restart_radius(problem, upper, drawn[1:], sample, alpha, self.settings)
        radius = replace(radius, periods=radii_by_period(problem, upper, value.continuation.lower))
        excluded = exclusions(problem, upper, conditional.weight_lower)
        return Statements(value, radius, states, warnings, excluded)

    def state_statement(self, visit: Visit, alpha: float, policy: AnyPolicy) -> StateStatement:
        return audit_states(self, [visit], alpha, policy)[0]

    def draw_visits(self, policy: AnyPolicy) -> list[Visit]:
        """Today, then one real-world path for each stratum of dates, at a uniform date in it."""
        problem, drawn = self.problem, self.settings.states - 1
        visits = [Visit.today(problem)]
        if drawn < 1:
            return visits[: self.settings.states]
        shocks = self.shocks(Bank.STATES, drawn)
        uniforms, _ = shocks.stream(0, 0)
        steps = ((torch.arange(drawn) + uniforms.cpu()) * (problem.steps / drawn)).long()
        log_wealth = torch.zeros(drawn, dtype=torch.float64)
        for date in follow(problem, policy, shocks):
            step, predictors = date.state.step, date.state.predictors.cpu()
            for path in (steps.clamp(max=problem.steps - 1) == step).nonzero()[:, 0].tolist():
                visits.append(Visit(1 + path, step, predictors[path], float(log_wealth[path])))
            log_wealth = date.log_wealth
        return visits

    def _visits_to_other_periods(self, drawn: list[Visit], policy: AnyPolicy) -> list[Visit]:
        """One real-world path's state at the start of each set of limits that ``drawn`` missed."""
        met = {visit.step for visit in drawn}
        missed = [steps[0] for steps in self.problem.periods if met.isdisjoint(steps)]
        if len(drawn) < 2 or not missed:
            return []
        dates = follow(self.problem, policy, self.shocks(Bank.STATES, 1))
        states = [date.state for date in dates if date.state.step in missed]
        return [
            Visit(index, state.step, state.predictors[0].cpu())
            for index, state in enumerate(states, len(drawn))
        ]
