"""Several policies' losses in one drawn market, each on as many paths as its bracket needs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from samegrid.jobs import ranks
from samegrid.runs.frozen import FrozenRun
from verify.audit import certify_frozen
from verify.core.loss import Loss, bound_losses
from verify.core.passes import calibration_pass
from verify.core.value import loss_in_bp
from verify.estimation.width import width_for
from verify.kinds.registry import audit_of
from verify.policies.files import PolicyFile
from verify.policies.guard import GuardedPolicy
from verify.settings import Settings, Tolerance, VarianceBounds

_PILOT_PATHS = 512
_SECOND_TEST_SHARE = 0.1  # of a bracket's error


def brief_settings(settings: Settings) -> Settings:
    """Those of a certificate that only brackets one policy's loss."""
    return replace(
        settings,
        calibration_paths=min(settings.calibration_paths, _PILOT_PATHS),
        states=0,
        baseline_paths=0,
        radius="conditional",
        variance_bounds=VarianceBounds(),  # they were proved for the fitted market
    )


class MarketAudit:
    """One market's dual, calibrated once. ``settings.paths`` is the most that a bracket takes.

    A ``PolicyFile`` is a user's, and gets every check and search of a certificate.
    """

    def __init__(self, run: FrozenRun, settings: Settings, alpha: float, accelerator: str) -> None:
        self.run, self.alpha, self.accelerator = run, alpha, accelerator
        self.settings = brief_settings(settings)
        self.seed, device = settings.seed or 0, ranks.own_device(accelerator)
        run.dual.to(device)
        self._audit = audit_of(run.dual, self.settings, device)
        self._calibration = calibration_pass(self._audit)
        self.width = width_for(run.problem)

    def pilots(self, policies: Mapping[str, Any]) -> dict[str, Loss]:
        """Rough brackets on paths of their own, which serve only to plan."""
        guarded = {
            name: GuardedPolicy(policy, self.run.problem)
            for name, policy in policies.items()
            if isinstance(policy, PolicyFile)
        }
        paths = dict.fromkeys(policies, _PILOT_PATHS)
        return self._bound({**policies, **guarded}, paths, self.alpha, self.seed)

    def losses(self, policies: Mapping[str, Any], pilots: Mapping[str, Loss]) -> dict[str, Loss]:
        """A bracket that comes out too wide is made again. Both tests are paid for in advance."""
        width, most, spare = self.width, self.settings.paths, self.alpha * _SECOND_TEST_SHARE
        paths = {key: min(width.paths_needed(pilots[key], _PILOT_PATHS), most) for key in policies}
        first = self._test(policies, paths, self.alpha - spare, self.seed + 1)
        wide = [key for key, loss in first.items() if not width.is_met(loss)]
        more = {key: min(width.paths_needed(first[key], paths[key]) * 7 // 5, most) for key in wide}
        again = {
            key: policies[key]
            for key in wide
            if more[key] >= 1.5 * paths[key] and not width.needs_better_dual(first[key])
        }
        return first | self._test(again, more, spare, self.seed + 2)

    def _bound(
        self, policies: Mapping[str, Any], paths: Mapping[str, int], alpha: float, seed: int
    ) -> dict[str, Loss]:
        audit, counts = replace(self._audit, seed=seed), [paths[name] for name in policies]
        losses = bound_losses(audit, self._calibration, [*policies.values()], counts, alpha)
        return dict(zip(policies, losses, strict=True))

    def _test(
        self, policies: Mapping[str, Any], paths: Mapping[str, int], alpha: float, seed: int
    ) -> dict[str, Loss]:
        own = {name: one for name, one in policies.items() if not isinstance(one, PolicyFile)}
        losses = self._bound(own, paths, alpha, seed)
        problem = self.run.problem
        for name in policies.keys() - own.keys():
            policy = policies[name]
            settings = replace(self.settings, paths=paths[name], seed=seed, confidence=1 - alpha)
            found = certify_frozen(self.run, policy, settings, Tolerance(), self.accelerator)
            if found.ruin:
                losses[name] = Loss.ruined(found.ruin, problem)
                continue
            gap = loss_in_bp(problem, found.residual.companion_mean, found.provenance["y"])
            odd = problem.warnings()
            reasons = [note for note in found.warnings if note not in odd]
            losses[name] = Loss.of(found.loss_bp_per_year, gap, reasons)
        return {name: losses[name] for name in policies}
