"""Estimates pulled toward simple targets, as far as the sample's own noise suggests.

With ``T`` periods and ``n`` assets, in this order:

1. Each predictor's persistence φ is raised by its small-sample bias, ``k + 3k/T`` with
   ``k = (1 + 3φ)/T``, up to ``1 - 1/T``. The slopes come from a regression that includes the
   corrected shocks, which removes the bias that they inherit (Amihud and Hurvich).
2. Each predictor's slopes are scaled by ``t²/(1 + t²)``, with ``t²`` their mean squared t-ratio.
3. The assets' correlations move toward zero by Ledoit and Wolf's share.
4. The premia move toward that of the minimum-variance portfolio by Jorion's share,
   ``(n + 2) / (n + 2 + years × dᵀΣ⁻¹d)``, with ``d`` their distances from it.
"""

from dataclasses import dataclass, replace

import numpy as np

from samegrid.history.regression import (
    Estimates,
    EstimateWithError,
    least_squares,
    regress,
    with_forecasts,
)
from samegrid.model.slope_limits import SlopeLimits


@dataclass(frozen=True, eq=False)
class ShrunkEstimates:
    """The estimates after shrinkage.

    Each ``share`` is how far the figures moved to their target: 0 not at all, 1 all the way.
    """

    estimates: Estimates
    correlation_share: float
    premium_share: float
    common_premium: float
    slope_shares: np.ndarray


def shrink_estimates(
    excess_returns: np.ndarray,
    lagged: np.ndarray,
    current: np.ndarray,
    per_year: float,
    limits: SlopeLimits | None = None,
) -> ShrunkEstimates:
    """Takes the arguments of ``least_squares``. The standard errors are those before shrinking."""
    plain = least_squares(excess_returns, lagged, current, per_year, limits)
    periods, predictors = lagged.shape
    centred = lagged - lagged.mean(axis=0)

    measured = 1 - plain.mean_reversion.value / per_year
    persistence = _unbiased_persistence(measured, periods)
    # Where the cap lowers φ, the shocks and slopes keep the φ that fits the sample.
    fitted = np.maximum(persistence, measured) * centred
    predictor_shocks = current - current.mean(axis=0) - fitted
    slopes = regress(excess_returns, np.hstack([lagged, predictor_shocks])).slopes[:predictors]
    if limits is not None:
        slopes = limits.nearest(slopes * per_year, centred.T @ centred) / per_year
    free = plain.slope.error > 0
    ratios = slopes * per_year / np.where(free, plain.slope.error, np.inf)
    slope_shares = 1 / (1 + (ratios**2).sum(axis=1) / free.sum(axis=1).clip(min=1))
    slopes = (1 - slope_shares[:, None] * free) * slopes

    shocks = excess_returns - excess_returns.mean(axis=0) - centred @ slopes
    volatility = shocks.std(axis=0, ddof=1 + predictors) * np.sqrt(per_year)
    correlation, correlation_share = _correlation(shocks, predictor_shocks)
    assets = len(volatility)
    covariance = correlation[:assets, :assets] * np.outer(volatility, volatility)
    premium = excess_returns.mean(axis=0) * per_year + volatility**2 / 2
    common, premium_share = _bayes_stein(premium, covariance, periods / per_year)

    shock_size = predictor_shocks.std(axis=0, ddof=2) * np.sqrt(per_year)
    estimates = Estimates(
        premium=EstimateWithError(
            premium + premium_share * (common - premium),
            np.hypot(volatility * np.sqrt(per_year / periods), volatility * plain.volatility.error),
        ),
        volatility=replace(plain.volatility, value=volatility),
        slope=replace(plain.slope, value=np.where(free, slopes * per_year, plain.slope.value)),
        # Near a unit root the fixed point c / (1 - φ) is wild, and the sample mean is not.
        mean=EstimateWithError(
            lagged.mean(axis=0), shock_size / (1 - persistence) / np.sqrt(per_year * periods)
        ),
        mean_reversion=replace(plain.mean_reversion, value=(1 - persistence) * per_year),
        predictor_volatility=replace(plain.predictor_volatility, value=shock_size),
        correlation=replace(plain.correlation, value=correlation),
    )
    estimates = with_forecasts(estimates, limits)
    return ShrunkEstimates(estimates, correlation_share, premium_share, common, slope_shares)


def _unbiased_persistence(persistence: np.ndarray, periods: int) -> np.ndarray:
    bias = (1 + 3 * persistence) / periods
    return np.minimum(persistence + bias * (1 + 3 / periods), 1 - 1 / periods)


def _correlation(shocks: np.ndarray, predictor_shocks: np.ndarray) -> tuple[np.ndarray, float]:
    """The joint matrix if that share of each asset's variance were independent noise."""
    from sklearn.covariance import ledoit_wolf_shrinkage

    # Standardised, so that a quiet asset's variance is not pulled toward a wild one's.
    share = float(ledoit_wolf_shrinkage(shocks / shocks.std(axis=0)))
    kept = np.append(
        np.full(shocks.shape[1], np.sqrt(1 - share)), np.ones(predictor_shocks.shape[1])
    )
    joint = np.corrcoef(np.hstack([shocks, predictor_shocks]), rowvar=False) * np.outer(kept, kept)
    np.fill_diagonal(joint, 1.0)
    return joint, share


def _bayes_stein(premium: np.ndarray, covariance: np.ndarray, years: float) -> tuple[float, float]:
    """The minimum-variance portfolio's premium, and the share of the way to it."""
    holdings = np.linalg.solve(covariance, np.ones(len(premium)))
    common = holdings @ premium / holdings.sum()
    distance = (premium - common) @ np.linalg.solve(covariance, premium - common)
    return float(common), float((len(premium) + 2) / (len(premium) + 2 + years * distance))
