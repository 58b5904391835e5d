"""What the calibration bank and the test bank show, in forms that merge over blocks of paths.

Proof: docs/method.md, "The residual" and "Value and loss".
"""

import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from samegrid.engine.ledger import LedgerAccount, PathLedger
from samegrid.errors import Failure
from samegrid.model.constraints import Array
from samegrid.model.utility import ResidualMeans, Utility
from verify.bounds.moments import Moments
from verify.settings import Settings

RESIDUAL_CAP = 100.0  # in units of y
_LARGEST_LOG = 300.0

Sample = TypeVar("Sample", Tensor, Moments)


@dataclass(frozen=True)
class Calibration:
    """All that is chosen before the test bank is read. A kind adds its controls' coefficients."""

    log_y: float  # y multiplies the deflator
    relative_residual: float  # the companion's residual over y, roughly

    @property
    def y(self) -> float:
        return math.exp(self.log_y)


def best_log_y(means: ResidualMeans, utility: Utility, settings: Settings) -> float:
    """``y = (mean H^p / mean N)^γ``; the plain form takes N at its known mean of 1."""
    budget = means.budget if settings.calibration == "controlled" else 1.0
    return check_in_range(float(utility.best_log_y(means.dual_payoff, budget)))


def check_in_range(log_size: float) -> float:
    if not abs(log_size) < _LARGEST_LOG:
        raise Failure(
            "the dual cannot be calibrated: utility overflows or vanishes on its paths. Check the "
            "problem's units, or shorten the horizon."
        )
    return log_size


class Summands(NamedTuple, Generic[Sample]):
    """Every figure whose mean a statement needs: on each path, or as a sample's moments."""

    companion_residual: Sample  # the companion's Z
    companion_value: Sample  # has the mean of X̂^(1-γ): bounds V* from below, and so q* from above
    dual_moment: Sample  # has the mean of H^p: bounds V* from above, and so q* from below
    companion_utility: Sample  # X^(1-γ)
    companion_budget: Sample  # N, moved to have the mean 1
    residual: Sample  # the audited policy's Z
    fenchel: Sample  # its part F
    utility: Sample
    budget: Sample
    policy_gap: Sample  # the policy's Z less the companion's
    capped_policy_gap: Sample  # the same, with the policy's Z cut off at ``RESIDUAL_CAP``
    utility_gap: Sample  # the companion's U less the policy's
    dual_value: Sample  # D and J, without controls; these three are reported, and bound nothing
    primal_value: Sample
    plain_residual: Sample  # their difference


OF_THE_DUAL = "companion_residual", "companion_value", "dual_moment"


def summands_of(
    ledger: PathLedger, account: LedgerAccount, log_y: float, value: Tensor, dual_moment: Tensor
) -> Summands[Tensor]:
    """``value`` and ``dual_moment`` come from the kind, which knows their control variates."""
    companion, cap = ledger.companion, RESIDUAL_CAP * math.exp(log_y)
    residual, own_residual = ledger.residual(account, log_y), ledger.residual(companion, log_y)
    dual_value, primal_value = ledger.dual_value(log_y), ledger.value(account)
    income = ledger.funding() - 1
    return Summands(
        companion_residual=own_residual,
        companion_value=value,
        dual_moment=dual_moment,
        companion_utility=ledger.utility_weight(companion),
        companion_budget=ledger.budget(companion) - income,
        residual=residual,
        fenchel=ledger.fenchel(account, log_y),
        utility=ledger.utility_weight(account),
        budget=ledger.budget(account) - income,
        policy_gap=residual - own_residual,
        capped_policy_gap=residual.nan_to_num(0.0).clamp(max=cap) - own_residual,
        utility_gap=ledger.value(companion) - primal_value,
        dual_value=dual_value,
        primal_value=primal_value,
        plain_residual=dual_value - primal_value,
    )


@dataclass(frozen=True)
class Evidence:
    """What the test bank showed of one policy."""

    samples: Summands[Moments]
    halves: tuple[Moments, Moments]  # D on the even paths and J on the odd ones
    entries: dict[str, Array]  # the ledger's, summed over paths
    allowance: float  # for rounding, in units of utility
    dual_doubt: str | None = None  # why these paths cannot bound the companion's residual
    policy_doubt: str | None = None  # or the policy's

    @classmethod
    def of(
        cls, summands: Summands[Tensor], entries: dict[str, Tensor], allowance: float
    ) -> "Evidence":
        return cls(
            Summands(*Moments.of_rows(torch.stack(summands))),
            (Moments.of(summands.dual_value[::2]), Moments.of(summands.primal_value[1::2])),
            {cause: entry.cpu().numpy() for cause, entry in entries.items()},
            allowance,
        )

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(
            Summands(*map(Moments.__add__, self.samples, other.samples)),
            (self.halves[0] + other.halves[0], self.halves[1] + other.halves[1]),
            {cause: entry + other.entries[cause] for cause, entry in self.entries.items()},
            max(self.allowance, other.allowance),
        )

    def mean_by_date(self, cause: str) -> Array:
        """One cause's entries for an average path, (·, dates)."""
        return self.entries[cause].T / self.samples.residual.count
