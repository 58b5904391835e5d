"""One-sided confidence bounds on a mean, and when a sample cannot support one.

Proof: docs/method.md, "Confidence".
"""

import math
from statistics import NormalDist

from samegrid.errors import InputError
from verify.bounds.moments import Moments
from verify.settings import Settings

_FEWEST_CARRYING_PATHS = 10
_LEAST_CARRYING_SHARE, _FEWEST_SEARCHED_PATHS = 0.05, 100
_BUDGET_STANDARD_ERRORS = 6.0
_NEARLY_EXACT = 0.01  # of y, on the worst path
_SPARSE_PATHS = 30


def upper_bound(sample: Moments, alpha: float, statement: str, settings: Settings) -> float:
    """A bound that the mean exceeds with probability at most ``alpha``.

    It is asymptotic unless the user has supplied a variance bound for ``statement``.
    """
    if not sample.finite:
        return math.inf
    variance = getattr(settings.variance_bounds, statement)
    if variance is not None:
        # By Markov's inequality, a true bound is contradicted like this with chance under 1%.
        if sample.variance > 100 * variance + 1e-24:
            raise InputError(
                f"verify.variance_bounds.{statement} is {variance:g}, but the sample variance is "
                f"{sample.variance:.3g}. Supply a proved bound."
            )
        return sample.mean + cantelli_margin(variance, sample.count, alpha)
    bound = sample.mean - NormalDist().inv_cdf(alpha) * sample.standard_error
    if settings.bounds == "normal":
        return bound
    # An unseen event is charged at the largest size seen, which exceeds the first-order
    # correction for skewness.
    unseen = (sample.largest - sample.mean) * unseen_chance(alpha, sample.count)
    return bound + max(unseen, sample.far_above)


def unseen_chance(alpha: float, count: int) -> float:
    """Any likelier event shows in ``count`` paths, except with probability ``alpha``."""
    return math.log(1 / alpha) / count


def lower_bound(sample: Moments, alpha: float, statement: str, settings: Settings) -> float:
    return -upper_bound(-sample, alpha, statement, settings)


def cantelli_margin(variance: float, count: float, alpha: float) -> float:
    return math.sqrt(variance * (1 - alpha) / (count * alpha))


def sparse_margin(summand: Moments, y: float, floor: float) -> float:
    """What a residual that few paths carry pays for its bound, if it is small on every path.

    A nearly exact dual leaves such a residual. With the margin as a floor, it is not withheld.
    """
    if summand.effective_count(floor) >= _FEWEST_CARRYING_PATHS:
        return 0.0
    small = summand.largest <= _NEARLY_EXACT * y
    return _SPARSE_PATHS * summand.largest / summand.count if small else 0.0


def carries_utility(utility: Moments, drifted: bool = False) -> bool:
    """Whether enough paths carry ``X^(1-γ)``, whose tail is exponential where sampling misses.

    Paths that follow a search (``drifted``) do not miss it, so fewer will do.
    """
    fewest = _LEAST_CARRYING_SHARE * utility.count
    return utility.effective_count() >= (min(fewest, _FEWEST_SEARCHED_PATHS) if drifted else fewest)


def reason_to_withhold(
    summand: Moments, utility: Moments, budget: Moments, floor: float, drifted: bool = False
) -> str | None:
    """Why no upper bound on this non-negative summand's mean can be trusted, if none can.

    ``utility`` is X^(1-γ) on the same paths, and ``budget`` is N, whose mean is known to be 1.
    """
    if not (summand.finite and utility.finite and budget.finite):
        return "it overflows on some paths"
    if not math.isfinite(summand.far_above):
        return "it overflows at remote predictors"
    carrying = summand.effective_count(floor)
    if carrying < _FEWEST_CARRYING_PATHS:
        return f"about {carrying:.0f} of {summand.count} paths carry its mean"
    if not carries_utility(utility, drifted):
        carrying = utility.effective_count()
        return f"about {carrying:.0f} of {utility.count} paths carry expected utility"
    if abs(budget.mean - 1) > _BUDGET_STANDARD_ERRORS * budget.standard_error + 1e-9:
        return f"the budget, whose mean is exactly 1, averages {budget.mean:.4g} on these paths"
    return None
