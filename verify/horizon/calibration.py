"""Everything that is chosen before the test bank is read: y and the control's coefficient."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.duality.accounts import Accounts
from samegrid.errors import Failure
from verify.settings import Settings


@dataclass(frozen=True)
class Calibration:
    log_y: float
    controlled: bool
    noise_slope: float  # of X^(1-γ)/y - N on the noise control
    relative_residual: float  # the companion's residual over y, roughly

    @property
    def y(self) -> float:
        return math.exp(self.log_y)


def calibration_figures(accounts: Accounts) -> Tensor:
    """(4, paths), on the CPU."""
    companion = accounts.companion
    figures = accounts.dual_payoff(), accounts.budget(companion), accounts.utility_weight(companion)
    return torch.stack([*figures, accounts.noise_control()]).cpu()


def calibrate(figures: Tensor, risk_aversion: float, settings: Settings) -> Calibration:
    """``y = (mean H^p / mean N)^γ``; the plain form takes N at its known mean of 1."""
    payoff, budget, utility, noise = figures
    controlled = settings.calibration == "controlled"
    log_y = risk_aversion * float((payoff.mean() / (budget.mean() if controlled else 1)).log())
    if not (abs(log_y) < 300 and figures.isfinite().all()):
        raise Failure(
            "the dual cannot be calibrated: utility overflows or vanishes on its paths. Check the "
            "problem's units, or shorten the horizon."
        )
    excess = utility / math.exp(log_y) - budget
    spread = float(noise @ noise)
    slope = min(2.0, max(0.0, float(excess @ noise) / spread)) if spread > 0 else 0.0
    summand = budget - payoff * math.exp(-log_y / risk_aversion) * risk_aversion / (
        risk_aversion - 1
    )
    summand += utility / math.exp(log_y) / (risk_aversion - 1)
    return Calibration(log_y, controlled, slope, max(0.0, float(summand.mean())))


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
