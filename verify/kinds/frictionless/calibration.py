"""The two moments that bracket the optimum without costs, and their control variates.

Proof: docs/method.md, "Calibration" and "Value and loss".
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.engine.ledger import PathLedger
from samegrid.engine.walk import Step
from samegrid.kinds.frictionless.step import FrictionlessStep
from samegrid.model.state import Position
from samegrid.model.utility import ResidualMeans, Utility
from verify.core.evidence import Calibration, best_log_y, check_in_range
from verify.kinds.frictionless.log_value import Growth, GrowthFit
from verify.settings import Settings

CALIBRATION_FIGURES = len(ResidualMeans._fields) + 1


@dataclass(frozen=True)
class FrictionlessCalibration(Calibration):
    controlled: bool
    noise_slope: float  # of X^(1-γ)/y - N on the noise control
    growth: GrowthFit | None = None  # for the optimum of log utility

    @classmethod
    def of(cls, figures: Tensor, utility: Utility, settings: Settings) -> "FrictionlessCalibration":
        """From ``FrictionlessLedger.calibration_figures``."""
        utility_weight, _, budget, _, noise = figures
        means = ResidualMeans(*figures[:-1].mean(1))
        log_y = best_log_y(means, utility, settings)
        check_in_range(0 * float(figures.sum()))  # every figure must be finite
        excess = utility_weight / math.exp(log_y) - budget
        spread = float(noise @ noise)
        slope = min(2.0, max(0.0, float(excess @ noise) / spread)) if spread > 0 else 0.0
        residual = float(utility.residual(means, figures.new_tensor(log_y))) / math.exp(log_y)
        return cls(log_y, max(0.0, residual), settings.calibration == "controlled", slope)


class FrictionlessLedger(PathLedger):
    """Also sums the curvature that narrowing does not follow, as a control variate."""

    def __init__(self, first: Step, start_weight: Tensor | None = None) -> None:
        super().__init__(first, start_weight)
        self._noise = self._noise_compensator = torch.zeros_like(self.log_weight)

    def book(self, step: Step[FrictionlessStep, Position]) -> None:
        before = self.companion.compensator
        super().book(step)
        charge = self.companion.compensator - before
        self._noise_compensator = self._noise_compensator + charge * self._noise
        self._noise = self._noise + step.dual.narrowing.noise(step.dual.narrowed_shock)

    def noise_control(self) -> Tensor:
        """The summed ``Narrowing.noise``, weighted by HX̂. Its mean is exactly 0.

        HX̂ is expected to lose each date's charge, so the second term adds back that charge times
        the noise up to then.
        """
        return self.deflated_payouts(self.companion) * self._noise + self._noise_compensator

    def calibration_figures(self) -> Tensor:
        """The companion's ``residual_summands`` and the noise control, (5, paths)."""
        return torch.cat([self.residual_summands(self.companion), self.noise_control()[None]])

    def value_summands(self, calibration: FrictionlessCalibration) -> tuple[Tensor, Tensor]:
        """With the means of the companion's ``X^(1-γ)`` and of ``H^p``, less their two controls."""
        utility, payoff = self.utility_weight(self.companion), self.dual_payoff()
        if not calibration.controlled:
            return utility, payoff
        gamma, budget = self.problem.risk_aversion, self.budget(self.companion) - 1
        noise = calibration.noise_slope * self.noise_control()
        return (
            utility - calibration.y * (budget + noise),
            payoff - math.exp(calibration.log_y / gamma) * (budget + noise / gamma),
        )


class LogUtilityLedger(FrictionlessLedger):
    """With log utility, J and D themselves take the place of the two moments."""

    def __init__(self, first: Step, start_weight: Tensor | None = None) -> None:
        super().__init__(first, start_weight)
        self._growth = Growth()

    def book(self, step: Step[FrictionlessStep, Position]) -> None:
        super().book(step)
        self._growth.add(step.dual)

    def calibration_figures(self) -> Tensor:
        return torch.cat([super().calibration_figures(), self._growth.figures()])

    def value_summands(self, calibration: FrictionlessCalibration) -> tuple[Tensor, Tensor]:
        assert calibration.growth is not None
        value = calibration.growth.summand(self._growth, self.log_weight)
        return value, value + self.residual(self.companion, calibration.log_y)
