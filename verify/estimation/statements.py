"""Distribution-free statements about all plausible markets, from brackets in a few of them.

The draws are independent, and each bracket is false with chance at most ε whatever its market. So
an upper end reaches the loss's quantile of level s with chance at least ``(1 - s)(1 - ε)``, and the
number of upper ends that do is at least binomial.
"""

import math
from collections.abc import Sequence
from statistics import median

from scipy.special import bdtr

from verify.certificate import Bracket
from verify.estimation.result import Statement

SHARE_PERCENT = 90


def statement(losses: Sequence[Bracket], confidence: float, bracket_error: float) -> Statement:
    """With too few draws to speak of 90% of markets, it speaks of as many as it can."""
    lowers = [loss.lower or 0.0 for loss in losses]
    uppers = [math.inf if loss.upper is None else loss.upper for loss in losses]
    alpha = 1 - confidence
    shares = (percent / 100 for percent in range(SHARE_PERCENT, 0, -1))
    share = next((s for s in shares if _rank(len(losses), s, alpha, bracket_error)), 0.0)
    least = -quantile_bound([-lower for lower in lowers], 0.5, alpha / 2, bracket_error)
    most = quantile_bound(uppers, 0.5, alpha / 2, bracket_error)
    return Statement(
        median=Bracket(median(lowers), _finite(median(uppers))),
        median_interval=Bracket(max(least, 0.0), _finite(most)),
        share=share,
        at_most=_finite(quantile_bound(uppers, share, alpha, bracket_error)),
        unbounded_draws=uppers.count(math.inf),
    )


def quantile_bound(uppers: Sequence[float], share: float, alpha: float, error: float) -> float:
    """A bound on the quantile of level ``share``, false with chance at most ``alpha``."""
    rank = _rank(len(uppers), share, alpha, error)
    return sorted(uppers)[-rank] if rank else math.inf


def _rank(count: int, share: float, alpha: float, error: float) -> int:
    """How far from the top the bound may be taken; 0 if not even the largest will do."""
    chance = (1 - share) * (1 - error)
    return int((bdtr(range(count), count, chance) <= alpha).sum())


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
