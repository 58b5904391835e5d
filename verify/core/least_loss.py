"""The loss from below. The companion is feasible, so the policy loses at least its gap to it.

Proof: docs/method.md, "Value and loss".
"""

import math
from dataclasses import replace

from samegrid.model.utility import Utility
from verify.bounds.confidence import carries_utility, lower_bound, upper_bound
from verify.bounds.moments import Moments
from verify.core.evidence import Evidence
from verify.settings import Settings, VarianceBounds

_LARGEST = 1e290


def least_log_loss(
    utility: Utility,
    evidence: Evidence,
    continuation: float | None,
    alpha: float,
    settings: Settings,
) -> float:
    """The best of several bounds, which share ``alpha``, in logs of certainty equivalent.

    ``continuation`` is an upper bound on q*, or None if the dual cannot be trusted.
    """
    samples = evidence.samples

    def gap(sample: Moments, share: float) -> float:
        return lower_bound(sample, share * alpha, "policy_gap", settings)

    if settings.variance_bounds.policy_gap is not None:
        # The variance was proved for this summand alone.
        gaps = [gap(samples.policy_gap, 1.0)]
    elif continuation is not None:
        # Capping the policy's summand can only lower it, and rescues the bound from a heavy tail.
        gaps = [gap(samples.policy_gap, 1 / 2), gap(samples.capped_policy_gap, 1 / 4)]
        gaps.append(_by_markov(utility, evidence, continuation, alpha / 16))
    elif carries_utility(own := samples.companion_utility):
        # The two utilities are compared as they stand, which needs no dual.
        asymptotic = replace(settings, variance_bounds=VarianceBounds())
        continuation = upper_bound(own, alpha / 16, "companion_value", asymptotic)
        continuation = 1.0 if utility.myopic else continuation
        gaps = [
            gap(samples.utility_gap, 1 / 8),
            _by_markov(utility, evidence, continuation, alpha / 16),
        ]
    if continuation is None:
        return 0.0
    return utility.log_loss(max(max(gaps) - 2 * evidence.allowance, 0.0), continuation)


def _by_markov(utility: Utility, evidence: Evidence, continuation: float, alpha: float) -> float:
    """``E X^(1-γ)`` is at least alpha times its sample mean, however few paths carry it."""
    sample = evidence.samples.utility
    mean = sample.mean if math.isfinite(sample.mean) else sample.largest / sample.count
    if utility.myopic or math.isnan(mean):
        return 0.0
    return (alpha * min(mean, _LARGEST * min(1.0, continuation)) - continuation) / (
        -utility.weight_power
    )
