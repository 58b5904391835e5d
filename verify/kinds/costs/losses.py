"""From a policy's evidence to its loss, its turnover and the costs that it pays."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samegrid.jobs.progress import no_progress
from samegrid.kinds.costs.policy import TradingPolicy
from samegrid.kinds.costs.walk import HoldingsPolicy
from verify.baselines.losses import Loss
from verify.core.value import STATEMENTS, ValueBounds, loss_in_bp, value_bounds
from verify.kinds.costs.evidence import Bench, Calibration, TradingEvidence
from verify.policies.findings import NOTHING_HIDDEN, Findings
from verify.settings import VarianceBounds


@dataclass(frozen=True)
class Outcome:
    value: ValueBounds
    turnover_per_year: float  # purchases plus sales, in shares of wealth
    costs_bp_per_year: float
    dual_gap_bp: float  # roughly, the part of the loss's bracket that no more paths remove

    @property
    def loss(self) -> Loss:
        return Loss.of(self.value.loss_bp_per_year, self.dual_gap_bp, self.value.warnings)


def outcome(
    bench: Bench, calibration: Calibration, seen: TradingEvidence, findings: Findings, alpha: float
) -> Outcome:
    """``alpha`` is spent on each of ``STATEMENTS``. Turnover and costs are estimates."""
    problem, count = bench.dual.problem, seen.common.samples["residual"].count
    assert problem.costs is not None
    value = value_bounds(problem, seen.common, findings, calibration.y, alpha, bench.settings)
    trades = dict(zip(problem.market.assets, (seen.trades.T / count).tolist(), strict=True))
    yearly = (seen.traded / seen.weights[:, None]).sum(0) / problem.horizon
    return Outcome(
        replace(value, residual=replace(value.residual, trades=trades)),
        float(yearly.sum()),
        float(1e4 * yearly @ np.array(problem.costs.proportional)),
        loss_in_bp(problem, value.residual.companion_mean, calibration.y),
    )


def bound_losses(
    bench: Bench, calibration: Calibration, policies: Sequence[Any], alpha: float
) -> list[Outcome]:
    """Several of our own policies on common paths. Their brackets all hold, except with chance
    ``alpha``. Nothing here looks for harm in remote states, as a user's policy needs."""
    # A user's proved variances are about another policy's summands.
    bench = replace(bench, settings=replace(bench.settings, variance_bounds=VarianceBounds()))
    with no_progress():
        seen = bench.test(calibration, [reading_holdings(policy) for policy in policies])
    share = alpha / (len(STATEMENTS) * len(seen))
    return [outcome(bench, calibration, own, NOTHING_HIDDEN, share) for own in seen]


def reading_holdings(policy: Any) -> HoldingsPolicy:
    """One of our own policies, of three or four arguments, as one of four."""
    call = getattr(policy, "forward", policy)
    if isinstance(policy, TradingPolicy) or "holdings" in inspect.signature(call).parameters:
        return policy
    return lambda time, wealth, predictors, holdings: policy(time, wealth, predictors)
