"""Plausible markets: draws from the posterior of the regressions that estimated a market.

Returns are regressed on the predictors' signals, and each predictor on its own lag. Under a flat
prior, and given the regressors, the shocks' covariance is inverse Wishart and the coefficients are
normal around the estimates. Slopes are then brought within their limits, and the premia's errors
blended with those of the views. docs/estimation.md has the formulas.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from samegrid.errors import Failure
from samegrid.model.estimation import periods
from samegrid.model.parameters import MarketParameters, covariance_root
from samegrid.model.regressors import Regressors, regressors
from samegrid.model.slope_limits import SlopeLimits, inverses
from samegrid.model.views import Views

_ATTEMPTS = 20_000


@dataclass(frozen=True)
class Redrawn:
    market: dict[str, Any]  # the ``market`` section of a problem file
    discarded: int  # the draws before it that had an explosive predictor


@dataclass(frozen=True, eq=False)
class PriorKnowledge:
    """What the fit was told beyond its history."""

    slopes: SlopeLimits
    views: Views | None

    @classmethod
    def of(cls, market: dict[str, Any], record: dict[str, Any]) -> "PriorKnowledge":
        slopes = SlopeLimits.of(market, record)
        blended = "views" in record or "prior_years" in record
        return cls(
            slopes, Views.of(record, market["assets"], slopes.known_premia) if blended else None
        )


def standard_errors(market: dict[str, Any], record: dict[str, Any]) -> dict[str, np.ndarray]:
    """Of ``premium`` at the predictors' means and ``volatility`` (assets), ``slope`` (predictors,
    assets) and ``mean_reversion`` (predictors)."""
    sample, years = regressors(market, record), record["years"]
    volatility, centre = np.array(market["volatility"]), sample.means[sample.signals]
    known = PriorKnowledge.of(market, record)
    inverse = inverses(sample.covariance[sample.signals, sample.signals], known.slopes.free)
    relative = 1 / np.sqrt(2 * (periods(record) - len(centre) - 1))
    level = (volatility**2 / years + (volatility**2 * relative) ** 2) * ~known.slopes.known_premia
    if known.views:
        level = known.views.posterior_variance(MarketParameters.of(market).covariance)
    shocks = np.array([entry["volatility"] for entry in market["predictors"]])
    return {
        "premium": np.sqrt(level + volatility**2 * (centre @ inverse @ centre) / years),
        "volatility": volatility * relative,
        "slope": np.sqrt(inverse.diagonal(0, 1, 2).T / years) * volatility,
        "mean_reversion": shocks / np.sqrt(sample.covariance.diagonal()[: len(centre)] * years),
    }


def redraw(
    market: dict[str, Any],
    record: dict[str, Any],
    generator: np.random.Generator,
    *,
    keep_covariance: bool = False,
) -> Redrawn:
    """One plausible market. Today's rate and predictors are known, and stay as they are."""
    fitted, sample = MarketParameters.of(market), regressors(market, record)
    known = PriorKnowledge.of(market, record)
    drawn, discarded = posterior_draws(fitted, sample, record, generator, 1, keep_covariance, known)
    return Redrawn(drawn[0].written_into(market, keep_covariance), discarded)


def posterior_draws(
    fitted: MarketParameters,
    sample: Regressors,
    record: dict[str, Any],
    generator: np.random.Generator,
    draws: int,
    keep_covariance: bool,
    known: PriorKnowledge | None = None,
) -> tuple[MarketParameters, int]:
    """A batch of markets, and how many were discarded because a predictor stopped reverting."""
    assets, count, size = fitted.assets, len(fitted.mean), len(fitted.root)
    root = np.broadcast_to(fitted.root, (draws, size, size))
    if not keep_covariance:
        freedom = periods(record) - count - 1
        root = root @ _inverse_wishart_roots(draws, size, freedom, record, generator)
    per_year = root / np.sqrt(record["years"])
    slope_errors, speed, discarded = _draw_dynamics(fitted, sample, per_year, generator)
    levels = (per_year @ generator.standard_normal((draws, size, 1)))[..., 0]

    centre = sample.means[:count]
    mean = centre + (fitted.mean_reversion * (fitted.mean - centre) + levels[:, assets:]) / speed
    # A saturating signal is defined by its mean, which therefore stays.
    mean = np.where(fitted.saturation > 0, fitted.mean, mean)
    convexity = ((root**2).sum(-1) - (fitted.root**2).sum(-1))[:, :assets] / 2
    level_errors = levels[:, :assets] + convexity
    if known is not None:
        signals = sample.covariance[sample.signals, sample.signals]
        if known.slopes.restricts:
            slope_errors = (
                known.slopes.nearest(fitted.slopes + slope_errors, signals) - fitted.slopes
            )
        level_errors *= ~known.slopes.known_premia
        if views := known.views:
            level_errors *= np.sqrt(record["years"] / views.prior_years)
            level_errors = views.blend(
                level_errors, views.errors(generator, draws), fitted.covariance
            )
    premium = fitted.premium + level_errors
    premium -= sample.means[sample.signals] @ slope_errors
    slopes = fitted.slopes + slope_errors
    # A premium is quoted at the predictors' means.
    premium += ((mean - fitted.mean)[:, None] @ slopes)[:, 0]
    saturation = np.broadcast_to(fitted.saturation, mean.shape)
    return MarketParameters(premium, slopes, mean, speed, saturation, root), discarded


def _draw_dynamics(
    fitted: MarketParameters, sample: Regressors, root: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, int]:
    """The slopes' errors and the mean reversions, drawn again where a predictor is explosive."""
    assets, count, (draws, size, _) = fitted.assets, len(fitted.mean), root.shape
    # The sample's covariances of each regressor with each annualised shock.
    products = np.empty((draws, 2 * count, size))
    regressor_root, variances = covariance_root(sample.covariance), sample.covariance.diagonal()
    pending, discarded = np.arange(draws), 0
    for _ in range(_ATTEMPTS):
        noise = regressor_root @ generator.standard_normal((len(pending), 2 * count, size))
        products[pending] = noise @ root[pending].swapaxes(1, 2)
        errors = products[:, :count, assets:].diagonal(axis1=1, axis2=2) / variances[:count]
        speed = fitted.mean_reversion - errors
        pending = np.flatnonzero(((speed <= 0) & (fitted.mean_reversion > 0)).any(1))
        if not len(pending):
            signals = sample.signals
            inverse = np.linalg.inv(sample.covariance[signals, signals])
            return inverse @ products[:, signals, :assets], speed, discarded
        discarded += len(pending)
    raise Failure(
        f"in {_ATTEMPTS} draws, some predictor was always explosive: the sample says too "
        "little about mean reversion. Use fewer predictors or a longer sample."
    )


def _inverse_wishart_roots(
    draws: int, size: int, freedom: int, record: dict[str, Any], generator: np.random.Generator
) -> np.ndarray:
    """Roots of ``freedom × W⁻¹``, with W Wishart and built by Bartlett's decomposition.

    The flat prior has no useful posterior for a sample with about as many series as periods.
    There, and after shrinkage, the prior is the one that makes the estimate the posterior mean.
    """
    centred = record.get("shrunk") or freedom < size + 4
    degrees, diagonal = freedom + (size + 1 if centred else 0), np.arange(size)
    triangle = np.tril(generator.standard_normal((draws, size, size)), -1)
    triangle[:, diagonal, diagonal] = generator.chisquare(degrees - diagonal, (draws, size)) ** 0.5
    return np.sqrt(freedom) * np.linalg.inv(triangle).swapaxes(1, 2)
