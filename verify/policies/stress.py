"""What a user's policy does in states that the test bank may never reach.

A stop-loss that no test path triggers leaves no trace in the sample, so it has to be looked for.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.model.market import dot
from samegrid.simulation.banks import Bank, Shocks
from samegrid.simulation.laws import Law
from samegrid.simulation.walk import walk
from verify.horizon.residual import Audit
from verify.policies.guard import GuardedPolicy

_PATHS, _AMPLIFICATION = 512, 2.0
_EXTREME_WEALTH, _RUNAWAY = (1e-6, 1e6), 1e3


@dataclass(frozen=True)
class Stress:
    worst_loss: float = 0.0  # on one path, over y
    runaway: bool = False  # the weights grow without bound with wealth or its inverse


class _Amplified(Shocks):
    def stream(self, dates: int, width: int) -> tuple[Tensor, Iterator[Tensor]]:
        lots, normals = super().stream(dates, width)
        return lots, (_AMPLIFICATION * noise for noise in normals)


def stress(audit: Audit) -> Stress:
    """Follow the policy under doubled shocks, adding up its shortfall against the companion."""
    policy, problem = audit.policy, audit.dual.problem
    if not isinstance(policy, GuardedPolicy):
        return Stress()
    shocks = _Amplified(audit.seed, Bank.STATES, 2, 0, _PATHS, audit.device)
    rows, limits = problem.rows_on(audit.device)
    loss, runaway = rows.new_zeros(_PATHS), False
    for date in walk(audit.dual, [shocks], Law.REAL, policy.leniently):
        assert date.policy is not None
        defect = dot(date.dual.multipliers, limits - date.policy.weights @ rows.T)
        loss += problem.step_length * (
            defect + problem.risk_aversion / 2 * dot(date.exposure_gap, date.exposure_gap)
        )
        if date.state.step == problem.steps // 2:
            usual = 1 + date.policy.weights.abs().amax(1)
            for factor in _EXTREME_WEALTH:
                wealth = torch.full_like(date.state.time, factor * problem.initial_wealth)
                extreme = (
                    policy.leniently(date.state.time, wealth, date.state.predictors).abs().amax(1)
                )
                runaway |= bool((extreme > _RUNAWAY * usual).any())
    return Stress(float(loss.nan_to_num(torch.inf, torch.inf).max()), runaway)
