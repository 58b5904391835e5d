"""Our own policies against one calibrated dual, with or without costs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from samegrid.model.problem import Problem
from samegrid.runs.frozen import FrozenRun
from verify.baselines.losses import Loss, bound_loss
from verify.core.passes import Audit, calibration_pass
from verify.kinds.costs.evidence import Bench
from verify.kinds.costs.losses import bound_losses
from verify.settings import Settings
from verify.start_weights import start_weights


class Frictionless:
    """Each policy has a pass of its own, whose sampling follows it."""

    def __init__(self, run: FrozenRun, settings: Settings, device: torch.device) -> None:
        self.audit = Audit(run.dual, run.policy, settings, settings.seed or 0, device)
        self.calibration = calibration_pass(self.audit)

    def bound(
        self, policies: Mapping[str, Any], paths: Mapping[str, int], alpha: float, seed: int
    ) -> dict[str, Loss]:
        """Each bracket is false with chance at most ``alpha``."""

        def one(policy: Any, count: int) -> Loss:
            settings = replace(self.audit.settings, paths=count)
            audit = replace(self.audit, policy=policy, settings=settings, seed=seed)
            return bound_loss(audit, self.calibration, alpha)

        return {name: one(policy, paths[name]) for name, policy in policies.items()}


class WithCosts:
    """The dual is the dear part, so all policies share one pass."""

    def __init__(self, run: FrozenRun, settings: Settings, device: torch.device) -> None:
        self.bench = Bench(run.dual, settings, settings.seed or 0, device)  # type: ignore[arg-type]
        self.calibration = self.bench.calibrate()

    def bound(
        self, policies: Mapping[str, Any], paths: Mapping[str, int], alpha: float, seed: int
    ) -> dict[str, Loss]:
        if not policies:
            return {}
        settings = replace(self.bench.settings, paths=max(paths[name] for name in policies))
        bench = replace(self.bench, settings=settings, seed=seed)
        found = bound_losses(bench, self.calibration, [*policies.values()], alpha * len(policies))
        return {name: own.loss for name, own in zip(policies, found, strict=True)}


def todays_weights(problem: Problem, trained: torch.nn.Module) -> dict[str, float]:
    """A trained policy's, from the problem's holdings if it has costs."""
    return start_weights(problem, trained, next(trained.buffers()).device)
