"""Plausible markets: draws from the posterior of the regressions that estimated a market.

Returns are regressed on the predictors' signals, and each predictor on its own lag. Under a flat
prior, and given the regressors, the shocks' covariance is inverse Wishart and the coefficients are
normal around the estimates. docs/estimation.md has the formulas.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from samegrid.errors import Failure
from samegrid.model.estimation import periods

_ATTEMPTS = 20_000
_HISTORIES, _HISTORY_DATES = 256, 512


@dataclass(frozen=True, eq=False)
class Regressors:
    """Sample moments of the d predictors, then of their d signals."""

    means: np.ndarray
    covariance: np.ndarray

    @property
    def signals(self) -> slice:
        return slice(len(self.means) // 2, None)


@dataclass(frozen=True)
class Redrawn:
    market: dict[str, Any]  # the ``market`` section of a problem file
    discarded: int  # the draws before it that had an explosive predictor


def regressors(market: dict[str, Any], record: dict[str, Any]) -> Regressors:
    """The fit's own moments, or else those that a sample of its length has on average."""
    if not market["predictors"]:
        return Regressors(np.zeros(0), np.zeros((0, 0)))
    if not has_own_moments(market, record):
        return _typical_regressors(market, record["years"])
    order = [record["predictors"].index(entry["name"]) for entry in market["predictors"]]
    means = np.array(record["predictor_means"])[order]
    covariance = np.array(record["predictor_covariance"])[np.ix_(order, order)]
    return Regressors(
        np.concatenate([means, means - _column(market, "mean")]), np.tile(covariance, (2, 2))
    )


def has_own_moments(market: dict[str, Any], record: dict[str, Any]) -> bool:
    """Whether the record describes the sample of every signal in the market."""
    return all(
        entry["name"] in record.get("predictors", ()) and "saturation" not in entry
        for entry in market["predictors"]
    )


def standard_errors(market: dict[str, Any], record: dict[str, Any]) -> dict[str, np.ndarray]:
    """Of ``premium`` at the predictors' means and ``volatility`` (assets), ``slope`` (predictors,
    assets) and ``mean_reversion`` (predictors)."""
    sample, years = regressors(market, record), record["years"]
    volatility, centre = np.array(market["volatility"]), sample.means[sample.signals]
    inverse = np.linalg.inv(sample.covariance[sample.signals, sample.signals])
    relative = 1 / np.sqrt(2 * (periods(record) - len(centre) - 1))
    level = volatility * np.sqrt((1 + centre @ inverse @ centre) / years)
    own = sample.covariance.diagonal()[: len(centre)]
    return {
        "premium": np.hypot(level, volatility**2 * relative),
        "volatility": volatility * relative,
        "slope": np.outer(np.sqrt(inverse.diagonal() / years), volatility),
        "mean_reversion": _column(market, "volatility") / np.sqrt(own * years),
    }


def redraw(
    market: dict[str, Any],
    record: dict[str, Any],
    generator: np.random.Generator,
    *,
    keep_covariance: bool = False,
) -> Redrawn:
    """One plausible market. The rate and today's predictors are known, and stay as they are.

    A draw in which a mean-reverting predictor no longer reverts is discarded.
    """
    sample, assets = regressors(market, record), len(market["assets"])
    count, years = len(market["predictors"]), record["years"]
    root = _covariance_root(market)
    if not keep_covariance:
        root = root @ _inverse_wishart_root(
            len(root), periods(record) - count - 1, record, generator
        )
    regressor_root = _root(sample.covariance)
    speed = _column(market, "mean_reversion")
    for discarded in range(_ATTEMPTS):  # noqa: B007
        # The sample's covariances of each regressor with each annualised shock.
        noise = regressor_root @ generator.standard_normal((2 * count, len(root)))
        products = noise @ root.T / np.sqrt(years)
        own = products[:count, assets:].diagonal() / sample.covariance.diagonal()[:count]
        new_speed = speed - own
        if (new_speed > 0)[speed > 0].all():
            break
    else:
        raise Failure(
            f"in {_ATTEMPTS} draws, some predictor was always explosive: the sample says too "
            "little about mean reversion. Use fewer predictors or a longer sample."
        )
    levels = root @ generator.standard_normal(len(root)) / np.sqrt(years)
    signals = sample.signals
    slopes = _column(market, "slope").reshape(count, assets)
    slope_errors = np.linalg.solve(sample.covariance[signals, signals], products[signals, :assets])

    mean, centre = _column(market, "mean"), sample.means[:count]
    new_mean = centre + (speed * (mean - centre) + levels[assets:]) / new_speed
    # A saturating signal is defined by its mean, which therefore stays.
    new_mean = np.where(_column(market, "saturation") > 0, mean, new_mean)
    drawn = market if keep_covariance else _with_covariance(market, root @ root.T)
    convexity = (np.array(drawn["volatility"]) ** 2 - np.array(market["volatility"]) ** 2) / 2
    premium = market["premium"] + levels[:assets] + convexity - sample.means[signals] @ slope_errors
    slopes = slopes + slope_errors
    premium += (new_mean - mean) @ slopes  # a premium is quoted at the predictors' means
    predictors = [
        entry
        | {
            "mean": float(new_mean[i]),
            "mean_reversion": float(new_speed[i]),
            "slope": slopes[i].tolist(),
        }
        for i, entry in enumerate(drawn["predictors"])
    ]
    return Redrawn(drawn | {"premium": premium.tolist(), "predictors": predictors}, discarded)


def _inverse_wishart_root(
    size: int, freedom: int, record: dict[str, Any], generator: np.random.Generator
) -> np.ndarray:
    """A root of ``freedom × W⁻¹``, with W Wishart and built by Bartlett's decomposition.

    The flat prior has no useful posterior for a sample with about as many series as periods.
    There, and after shrinkage, the prior is the one that makes the estimate the posterior mean.
    """
    centred = record.get("shrunk") or freedom < size + 4
    degrees = freedom + (size + 1 if centred else 0)
    triangle = np.tril(generator.standard_normal((size, size)), -1)
    np.fill_diagonal(triangle, np.sqrt(generator.chisquare(degrees - np.arange(size))))
    return np.sqrt(freedom) * np.linalg.inv(triangle).T


def _covariance_root(market: dict[str, Any]) -> np.ndarray:
    """Of the annual shocks: the assets', then the predictors'."""
    count = len(market["predictors"])
    cross = _column(market, "correlation").reshape(count, len(market["assets"]))
    among = np.array(market["predictor_correlation"]).reshape(count, count)
    correlation = np.block([[np.array(market["correlation"]), cross.T], [cross, among]])
    scales = np.concatenate([market["volatility"], _column(market, "volatility")])
    return scales[:, None] * _root(correlation)


def _with_covariance(market: dict[str, Any], covariance: np.ndarray) -> dict[str, Any]:
    assets, scales = len(market["assets"]), np.sqrt(covariance.diagonal())
    correlation = (covariance / np.outer(scales, scales)).clip(-1, 1)
    correlation = (correlation + correlation.T) / 2
    np.fill_diagonal(correlation, 1.0)
    return market | {
        "volatility": scales[:assets].tolist(),
        "correlation": correlation[:assets, :assets].tolist(),
        "predictors": [
            entry
            | {"volatility": float(scales[i]), "correlation": correlation[i, :assets].tolist()}
            for i, entry in enumerate(market["predictors"], assets)
        ],
        "predictor_correlation": correlation[assets:, assets:].tolist(),
    }


def _typical_regressors(market: dict[str, Any], years: float) -> Regressors:
    """Averaged over simulated histories from the mean. An explosive predictor walks at random."""
    step, count = years / _HISTORY_DATES, len(market["predictors"])
    speed, volatility = _column(market, "mean_reversion").clip(min=0), _column(market, "volatility")
    joint_speed = np.add.outer(speed, speed).clip(min=1e-12)
    shocks = np.outer(volatility, volatility) * np.array(market["predictor_correlation"])
    root = _root(shocks * -np.expm1(-joint_speed * step) / joint_speed)
    paths = np.random.default_rng(0).standard_normal((_HISTORY_DATES, _HISTORIES, count)) @ root.T
    for date in range(1, _HISTORY_DATES):
        paths[date] += np.exp(-speed * step) * paths[date - 1]
    saturation = _column(market, "saturation")
    saturated = np.tanh(paths / np.where(saturation > 0, saturation, 1))
    both = np.concatenate([paths, np.where(saturation > 0, saturated, paths)], axis=2)
    centred = (both - both.mean(0)).reshape(-1, 2 * count)
    means = np.concatenate([_column(market, "mean"), np.zeros(count)])
    return Regressors(means, centred.T @ centred / len(centred))


def _column(market: dict[str, Any], key: str) -> np.ndarray:
    return np.array([entry.get(key, 0.0) for entry in market["predictors"]], dtype=float)


def _root(covariance: np.ndarray) -> np.ndarray:
    """R with ``RRᵀ = covariance``, which may be singular and have units of any size."""
    scales = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    return scales[:, None] * (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
