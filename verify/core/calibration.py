"""Everything that is chosen before the test bank is read: y and the control's coefficient."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.errors import Failure
from samegrid.kinds.frictionless.accounts import Accounts
from samegrid.model.utility import ResidualMeans, Utility
from verify.kinds.frictionless.log_value import GrowthFit
from verify.settings import Settings


@dataclass(frozen=True)
class Calibration:
    log_y: float
    controlled: bool
    noise_slope: float  # of X^(1-γ)/y - N on the noise control
    relative_residual: float  # the companion's residual over y, roughly
    growth: GrowthFit | None = None  # for the optimum of log utility

    @property
    def y(self) -> float:
        return math.exp(self.log_y)


def calibration_figures(accounts: Accounts) -> Tensor:
    """The companion's ``residual_figures`` and the noise control, (5, paths), on the CPU."""
    figures = accounts.residual_figures(accounts.companion)
    return torch.cat([figures, accounts.noise_control()[None]]).cpu()


def calibrate(figures: Tensor, utility: Utility, settings: Settings) -> Calibration:
    """``y = (mean H^p / mean N)^γ``; the plain form takes N at its known mean of 1."""
    utility_weight, _, budget, _, noise = figures
    means = ResidualMeans(*figures[:-1].mean(1))
    controlled = settings.calibration == "controlled"
    best = utility.best_log_y(means.dual_payoff, means.budget if controlled else 1.0)
    log_y = float(best)
    if not (abs(log_y) < 300 and figures.isfinite().all()):
        raise Failure(
            "the dual cannot be calibrated: utility overflows or vanishes on its paths. Check the "
            "problem's units, or shorten the horizon."
        )
    excess = utility_weight / math.exp(log_y) - budget
    spread = float(noise @ noise)
    slope = min(2.0, max(0.0, float(excess @ noise) / spread)) if spread > 0 else 0.0
    residual = float(utility.residual(means, best)) / math.exp(log_y)
    return Calibration(log_y, controlled, slope, max(0.0, residual))


def dual_moment(accounts: Accounts, calibration: Calibration) -> Tensor:
    """A summand with the mean of ``H^p``, less its two controls."""
    if not calibration.controlled:
        return accounts.dual_payoff()
    gamma = accounts.problem.risk_aversion
    control = accounts.budget(accounts.companion) - 1
    control = control + calibration.noise_slope / gamma * accounts.noise_control()
    return accounts.dual_payoff() - math.exp(calibration.log_y / gamma) * control


def companion_value(accounts: Accounts, calibration: Calibration) -> Tensor:
    """A summand with the mean of the companion's ``X^(1-γ)``, less its two controls."""
    utility = accounts.utility_weight(accounts.companion)
    if not calibration.controlled:
        return utility
    control = accounts.budget(accounts.companion) - 1
    return utility - calibration.y * (control + calibration.noise_slope * accounts.noise_control())
