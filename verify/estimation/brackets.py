"""Several policies' losses in one drawn market, each on as many paths as its bracket needs."""

import math
from dataclasses import dataclass, replace

from samegrid.jobs import ranks
from samegrid.networks.base import Policy
from samegrid.runs.frozen import FrozenRun
from verify.audit import certify_frozen
from verify.baselines.losses import Loss, bound_loss
from verify.horizon.residual import Audit, calibration_pass
from verify.policies.guard import GuardedPolicy
from verify.settings import Settings, Tolerance, VarianceBounds

# A bracket should be within 20% or 1 bp. A pilot is noisy, so it aims lower.
_RELATIVE_WIDTH, _WIDTH_BP = 0.17, 0.8
_PILOT_PATHS, _FEWEST_PATHS = 512, 1024


@dataclass(frozen=True)
class Plan:
    paths: int
    loose_dual: bool  # the dual's own gap takes much of the width allowed


def plan(pilot: Loss, most_paths: int) -> Plan:
    """The paths that narrow the pilot's bracket to the width that is wanted."""
    lower, upper = pilot.bp_per_year.lower or 0.0, pilot.bp_per_year.upper
    if upper is None:
        return Plan(most_paths, pilot.dual_gap_bp > _WIDTH_BP / 2)
    allowed = max(_RELATIVE_WIDTH * (lower + upper) / 2, _WIDTH_BP)
    # Sampling is not made much finer than the dual, whose gap stays.
    for_sampling = max(allowed - pilot.dual_gap_bp, pilot.dual_gap_bp)
    wanted = _PILOT_PATHS * ((upper - lower - pilot.dual_gap_bp) / for_sampling) ** 2
    paths = max(_FEWEST_PATHS, 128 * math.ceil(wanted / 128))
    return Plan(min(paths, most_paths), pilot.dual_gap_bp > allowed / 3)


class MarketAudit:
    """One market's dual, calibrated once. ``settings.seed`` is for the test, and the next seed
    for the pilots, so no path that chooses anything enters a bracket."""

    def __init__(self, run: FrozenRun, settings: Settings, accelerator: str) -> None:
        self.run, self.accelerator = run, accelerator
        self.settings = replace(
            settings,
            calibration_paths=min(settings.calibration_paths, _PILOT_PATHS),
            states=0,
            baseline_paths=0,
            radius="conditional",
            variance_bounds=VarianceBounds(),  # they were proved for another market
        )
        device = ranks.own_device(accelerator)
        self.audit = Audit(
            run.dual.to(device), run.policy.to(device), self.settings, settings.seed or 0, device
        )
        self.calibration = calibration_pass(self.audit)

    def plan(self, policy: Policy, alpha: float, *, trusted: bool) -> Plan:
        checked = policy if trusted else GuardedPolicy(policy, self.run.problem)
        pilot = replace(self._audit(checked, _PILOT_PATHS), seed=self.audit.seed + 1)
        return plan(bound_loss(pilot, self.calibration, alpha), self.settings.paths)

    def loss(self, policy: Policy, alpha: float, paths: int, *, trusted: bool) -> Loss:
        """A policy that is not ours gets every check and search of a certificate."""
        if trusted:
            return bound_loss(self._audit(policy, paths), self.calibration, alpha)
        settings = replace(self.settings, paths=paths, confidence=1 - alpha)
        found = certify_frozen(self.run, policy, settings, Tolerance(), self.accelerator)
        reasons = [note for note in found.warnings if note not in self.run.problem.warnings()]
        return Loss(
            found.loss_bp_per_year,
            found.optimal_certainty_equivalent,
            math.nan,
            " ".join(reasons) if found.loss_bp_per_year.upper is None else None,
        )

    def _audit(self, policy: Policy, paths: int) -> Audit:
        return replace(self.audit, policy=policy, settings=replace(self.settings, paths=paths))
