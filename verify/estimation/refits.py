"""Histories simulated from a known market, and what ``samegrid fit`` estimates from each."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samegrid.history.regression import least_squares
from samegrid.history.shrinkage import shrink_estimates
from samegrid.model.parameters import MarketParameters, covariance_root
from samegrid.model.redrawing import PriorKnowledge
from samegrid.model.regressors import Regressors
from samegrid.model.slope_limits import SlopeLimits
from samegrid.model.views import Views

# Beyond these, more frequent data hardly changes any error that matters.
_ENOUGH_PERIODS, _ENOUGH_PERIODS_A_SERIES = 600, 50


@dataclass(frozen=True, eq=False)
class Refit:
    market: MarketParameters
    sample: Regressors
    today: np.ndarray  # the predictors at the end of the history


def sample_like(record: dict[str, Any], market: MarketParameters) -> dict[str, Any]:
    """The length, frequency and estimator of histories that are to resemble the record's."""
    years, series = record["years"], len(market.root)
    enough = max(_ENOUGH_PERIODS, _ENOUGH_PERIODS_A_SERIES * series) / years
    enough = max(enough, 2 * market.mean_reversion.max(initial=0))
    periods = max(math.floor(years * min(record["periods_per_year"], enough) + 0.5), 3)
    # Least squares gives no usable covariance from so few periods.
    shrunk = record.get("shrunk", False) or periods < series + len(market.mean) + 2
    return {"years": years, "periods_per_year": periods / years, "shrunk": shrunk}


def refits(
    truths: MarketParameters,
    record: dict[str, Any],
    generator: np.random.Generator,
    known: PriorKnowledge | None = None,
) -> list[Refit]:
    """One history of each market in a batch. It starts with the predictors at their means."""
    per_year, assets = record["periods_per_year"], truths.assets
    count, series, _ = truths.root.shape
    periods = round(record["years"] * per_year)
    shocks = generator.standard_normal((count, periods, series)) @ truths.root.swapaxes(1, 2)
    shocks /= math.sqrt(per_year)
    deviations = np.zeros((count, periods + 1, series - assets))
    persistence = (1 - truths.mean_reversion / per_year).clip(min=0)
    for date in range(periods if series > assets else 0):
        deviations[:, date + 1] = persistence * deviations[:, date] + shocks[:, date, assets:]
    drift = truths.premium - truths.volatilities[:, :assets] ** 2 / 2
    drifts = drift[:, None] + truths.signals(deviations[:, :-1]) @ truths.slopes
    returns = drifts / per_year + shocks[..., :assets]
    histories = zip(returns, truths.mean[:, None] + deviations, strict=True)
    limits = None if known is None else known.slopes
    fits = [_fit(*history, per_year, record["shrunk"], limits) for history in histories]
    if known is None or known.views is None:
        return fits
    years, views = record["years"], known.views
    return [_blended(fit, truths[i], views, years, generator) for i, fit in enumerate(fits)]


def _blended(
    fit: Refit, truth: MarketParameters, views: Views, years: float, generator: np.random.Generator
) -> Refit:
    """With views, and a prior, that miss the truth by as much as they claim to."""
    market, centre = fit.market, fit.sample.means[: len(truth.mean)]
    found, true = (own.premium + (centre - own.mean) @ own.slopes for own in (market, truth))
    prior = found
    if views.from_benchmark or not math.isclose(views.prior_years, years, rel_tol=1e-6):
        noise = truth.root[: truth.assets] @ generator.standard_normal(len(truth.root))
        prior = np.where(views.known, found, true + noise / math.sqrt(views.prior_years))
    stated = views.weights @ true + views.errors(generator, 1)[0]
    premium = market.premium + views.blend(prior, stated, market.covariance) - found
    return replace(fit, market=replace(market, premium=premium))


def _fit(
    returns: np.ndarray,
    predictors: np.ndarray,
    per_year: float,
    shrunk: bool,
    limits: SlopeLimits | None,
) -> Refit:
    lagged = predictors[:-1]
    series = returns, lagged, predictors[1:], per_year, limits
    found = shrink_estimates(*series).estimates if shrunk else least_squares(*series)
    scales = np.concatenate([found.volatility.value, found.predictor_volatility.value])
    market = MarketParameters(
        premium=found.premium.value,
        slopes=found.slope.value,
        mean=found.mean.value,
        mean_reversion=found.mean_reversion.value,
        saturation=np.zeros(lagged.shape[1]),
        root=scales[:, None] * covariance_root(found.correlation.value),
    )
    centred = lagged - lagged.mean(0)
    sample = Regressors.linear(lagged.mean(0), centred.T @ centred / len(lagged), market.mean)
    return Refit(market, sample, predictors[-1])
