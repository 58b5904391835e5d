"""Which periods' decisions cause a policy's loss. These are estimates; no bound rests on them.

A *switching* policy follows the audited one up to a date, and the trained one from then on. Moving
the switch over a period adds that period's decisions, with all their later effects. So the changes
in the loss add up to the whole, whatever the kind of problem.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.ledger import PathLedger
from samegrid.engine.protocols import AnyPolicy
from samegrid.jobs import ranks
from samegrid.jobs.progress import no_progress
from samegrid.model.problem import Problem
from verify.certificate import LossByPeriod
from verify.core.context import AuditContext
from verify.core.evidence import Calibration
from verify.core.value import ValueBounds

_MOST_PERIODS, _FEWEST_PATHS, _BANK_STEP = 12, 256, 8
_ROUND_YEARS = 0.25, 0.5, 1, 2, 5, 10, 20


def attribute_loss(
    audit: AuditContext,
    calibration: Calibration,
    value: ValueBounds,
    policy: AnyPolicy,
    trained: AnyPolicy,
) -> LossByPeriod | None:
    """None unless the loss is bracketed above zero, and baselines are asked for."""
    problem, settings, loss = audit.problem, audit.settings, value.loss_bp_per_year
    continuation = value.continuation.lower
    if not (settings.baseline_paths and loss.lower and loss.upper and continuation):
        return None
    edges = period_edges(problem)
    shifted = audit.changed(sampling="shifted")

    def residuals(shocks: Shocks) -> Tensor:
        policies = _switching(policy, trained, [problem.time(edge) for edge in edges])
        ledger = PathLedger.of(shifted.walk([shocks], policies))
        return torch.stack([ledger.residual(own, calibration.log_y) for own in ledger.policies])

    paths = max(_FEWEST_PATHS, min(settings.baseline_paths, settings.paths) // 2)
    blocks = audit.blocks(Bank.STATES, paths, _BANK_STEP)
    with no_progress():
        parts = ranks.shared_map(lambda shocks: residuals(shocks).cpu(), blocks)
    samples = torch.cat(parts, dim=1).numpy()
    if not (np.isfinite(samples).all() and samples[-1].mean() > samples[0].mean()):
        return None
    # Losses of log certainty equivalent add up over periods; those of utility compound.
    means = samples.mean(axis=1)
    losses = np.array([problem.utility.log_loss(mean, continuation) for mean in means])
    shares = np.diff(losses) / losses[-1]
    slopes = 1 / (continuation - problem.utility.weight_power * means)
    linear = slopes[:, None] * samples / losses[-1]
    errors = (np.diff(linear, axis=0) - shares[:, None] * linear[-1]).std(axis=1) / math.sqrt(paths)
    return LossByPeriod(edges, shares.tolist(), errors.tolist(), float(losses[0] / losses[-1]))


def period_edges(problem: Problem) -> list[int]:
    """Steps from today to the horizon, a round number of years apart if the grid allows."""
    least = math.ceil(problem.steps / _MOST_PERIODS)
    lengths = (years / problem.step_length for years in _ROUND_YEARS)
    whole = (round(steps) for steps in lengths if abs(steps - round(steps)) < 1e-6)
    length = next((steps for steps in whole if least <= steps < 3 * least), least)
    return [*range(0, problem.steps, length if least > 1 else 1), problem.steps]


def _switching(policy: AnyPolicy, trained: AnyPolicy, times: Sequence[float]) -> list[AnyPolicy]:
    """Those that have not yet switched are in one state, so ``policy`` is asked once a date."""
    latest: dict[float, Any] = {}

    def switching_at(switch: float) -> AnyPolicy:
        def decide(time: Tensor, *state: Tensor) -> Any:
            if (now := float(time[0])) >= switch:
                return trained(time, *state)
            if now not in latest:
                latest.clear()
                latest[now] = policy(time, *state)
            return latest[now]

        return decide

    return [switching_at(time) for time in times]
