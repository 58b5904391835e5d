"""What rare sequences of regimes or rows add to the margins, and when they withhold a bound.

Their part is approximate, so it may correct a bound but never carry it.
Proof: docs/markets.md, "Rare sequences".
"""

from dataclasses import replace

from verify.bounds.moments import Moments
from verify.core.evidence import OF_THE_DUAL, Evidence

_GROWTH = 3.0  # a dual's error grows faster than the utility, since it builds up along a path
_MOST_UNSEEN_UTILITY = 0.25
_NEGLIGIBLE = 1e-5  # of the utility
_TOO_RARE = "much of it lies in long or repeated crashes, which too few paths meet"


def with_unseen_sequences(evidence: Evidence, companions: float, own: float) -> Evidence:
    """``companions`` and ``own`` are the shares that ``unseen_shares`` gives."""
    if not (companions or own):
        return evidence
    samples = evidence.samples
    utility = samples.companion_utility
    chance = _GROWTH * companions * utility.mean / utility.largest

    def widened(sample: Moments) -> Moments:
        below = sample.far_below + chance * (sample.mean - sample.smallest)
        above = sample.far_above + chance * (sample.largest - sample.mean)
        return replace(sample, far_below=below, far_above=above)

    def lowered(gap: Moments, companions_part: Moments) -> Moments:
        return replace(gap, far_below=gap.far_below + chance * companions_part.largest)

    unseen = own * samples.utility.mean + chance * samples.companion_residual.largest
    carries = unseen > samples.residual.mean + _NEGLIGIBLE * utility.mean
    samples = samples._replace(
        residual=replace(samples.residual, far_above=samples.residual.far_above + unseen),
        policy_gap=lowered(samples.policy_gap, samples.companion_residual),
        capped_policy_gap=lowered(samples.capped_policy_gap, samples.companion_residual),
        utility_gap=lowered(samples.utility_gap, utility),
        companion_utility=widened(utility),
        **{name: widened(getattr(samples, name)) for name in OF_THE_DUAL},
    )
    return replace(
        evidence,
        samples=samples,
        dual_doubt=_TOO_RARE if companions > _MOST_UNSEEN_UTILITY else None,
        policy_doubt=_TOO_RARE if carries else None,
    )
