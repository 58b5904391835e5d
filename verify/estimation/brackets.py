"""Several policies' losses in one drawn market, each on as many paths as its bracket needs."""

import math
from dataclasses import replace

from samegrid.jobs import ranks
from samegrid.networks.base import Policy
from samegrid.runs.frozen import FrozenRun
from verify.audit import certify_frozen
from verify.baselines.losses import Loss, bound_loss
from verify.horizon.residual import Audit, calibration_pass
from verify.horizon.value import loss_in_bp
from verify.policies.guard import GuardedPolicy
from verify.settings import Settings, Tolerance, VarianceBounds

_RELATIVE_WIDTH, _WIDTH_BP = 0.2, 1.0  # a bracket should meet one of these
_AIM = 0.85  # of that width, since a pilot is noisy
_PILOT_PATHS, _FEWEST_PATHS, _UNPLANNED_PATHS = 512, 1536, 16384
_SECOND_TEST_SHARE = 0.1  # of a bracket's error


def allowed_width(loss: Loss) -> float:
    return max(_RELATIVE_WIDTH * (loss.bp_per_year.lower or 0.0), _WIDTH_BP)


def paths_needed(loss: Loss, paths: int) -> int:
    """What would narrow a bracket, found on so many paths, to the width that is aimed at."""
    lower, upper = loss.bp_per_year.lower or 0.0, loss.bp_per_year.upper
    if upper is None:
        return _UNPLANNED_PATHS
    middle = (lower + upper) / 2
    aim = _AIM * max(middle * _RELATIVE_WIDTH / (1 + _RELATIVE_WIDTH / 2), _WIDTH_BP)
    # Sampling is not made much finer than the dual, whose gap stays.
    for_sampling = max(aim - loss.dual_gap_bp, loss.dual_gap_bp)
    wanted = paths * (max(upper - lower - loss.dual_gap_bp, 0.0) / for_sampling) ** 2
    return max(_FEWEST_PATHS, 128 * math.ceil(wanted / 128))


def is_tight(loss: Loss) -> bool:
    lower, upper = loss.bp_per_year.lower or 0.0, loss.bp_per_year.upper
    return upper is not None and upper - lower <= allowed_width(loss)


def needs_better_dual(loss: Loss) -> bool:
    return not loss.dual_gap_bp <= allowed_width(loss) / 3


class MarketAudit:
    """One market's dual, calibrated once. ``settings.paths`` is the most that a bracket takes."""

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

    def pilot(self, policy: Policy, alpha: float, *, trusted: bool) -> Loss:
        """A rough bracket on paths of its own, which serves only to plan."""
        checked = policy if trusted else GuardedPolicy(policy, self.run.problem)
        return self._bound(checked, alpha, _PILOT_PATHS, 0, trusted=True)

    def loss(self, policy: Policy, alpha: float, pilot: Loss, *, trusted: bool) -> Loss:
        """A bracket that comes out too wide is made again. Both tests are paid for in advance."""
        most, spare = self.settings.paths, alpha * _SECOND_TEST_SHARE
        paths = min(paths_needed(pilot, _PILOT_PATHS), most)
        first = self._bound(policy, alpha - spare, paths, 1, trusted=trusted)
        more = min(round(1.4 * paths_needed(first, paths)), most)
        if is_tight(first) or needs_better_dual(first) or more < 1.5 * paths:
            return first
        return self._bound(policy, spare, more, 2, trusted=trusted)

    def _bound(self, policy: Policy, alpha: float, paths: int, look: int, *, trusted: bool) -> Loss:
        """A policy that is not ours gets every check and search of a certificate."""
        seed = self.audit.seed + look
        settings = replace(self.settings, paths=paths, seed=seed)
        if trusted:
            audit = replace(self.audit, policy=policy, settings=settings, seed=seed)
            return bound_loss(audit, self.calibration, alpha)
        settings = replace(settings, confidence=1 - alpha)
        found = certify_frozen(self.run, policy, settings, Tolerance(), self.accelerator)
        problem, y = self.run.problem, found.provenance["y"]
        reasons = [note for note in found.warnings if note not in problem.warnings()]
        return Loss(
            found.loss_bp_per_year,
            loss_in_bp(problem, found.residual.companion_mean, y),
            " ".join(reasons) if found.loss_bp_per_year.upper is None else None,
        )
