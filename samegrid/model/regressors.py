"""The sample moments of the predictors, on which the errors of the estimates depend."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from samegrid.model.parameters import MarketParameters, covariance_root

_HISTORIES, _HISTORY_DATES = 256, 512


@dataclass(frozen=True, eq=False)
class Regressors:
    """Sample moments of the d predictors, then of their d signals."""

    means: np.ndarray
    covariance: np.ndarray

    @classmethod
    def linear(cls, means: np.ndarray, covariance: np.ndarray, origin: np.ndarray) -> "Regressors":
        """From the predictors' moments, where each signal is the predictor less ``origin``."""
        return cls(np.concatenate([means, means - origin]), np.tile(covariance, (2, 2)))

    @property
    def signals(self) -> slice:
        return slice(len(self.means) // 2, None)


def regressors(market: dict[str, Any], record: dict[str, Any]) -> Regressors:
    """The fit's own moments, or else those that a sample of its length has on average."""
    if not market["predictors"]:
        return Regressors(np.zeros(0), np.zeros((0, 0)))
    if not has_own_moments(market, record):
        return _typical(MarketParameters.of(market), record["years"])
    order = [record["predictors"].index(entry["name"]) for entry in market["predictors"]]
    return Regressors.linear(
        np.array(record["predictor_means"])[order],
        np.array(record["predictor_covariance"])[np.ix_(order, order)],
        np.array([entry["mean"] for entry in market["predictors"]]),
    )


def has_own_moments(market: dict[str, Any], record: dict[str, Any]) -> bool:
    """Whether the record describes the sample of every signal in the market."""
    return all(
        entry["name"] in record.get("predictors", ()) and "saturation" not in entry
        for entry in market["predictors"]
    )


def _typical(market: MarketParameters, years: float) -> Regressors:
    """Averaged over simulated histories from the mean. An explosive predictor walks at random."""
    step, count = years / _HISTORY_DATES, len(market.mean)
    speed, loadings = market.mean_reversion.clip(min=0), market.root[market.assets :]
    joint_speed = np.add.outer(speed, speed).clip(min=1e-12)
    root = covariance_root(loadings @ loadings.T * -np.expm1(-joint_speed * step) / joint_speed)
    paths = np.random.default_rng(0).standard_normal((_HISTORY_DATES, _HISTORIES, count)) @ root.T
    for date in range(1, _HISTORY_DATES):
        paths[date] += np.exp(-speed * step) * paths[date - 1]
    both = np.concatenate([paths, market.signals(paths)], axis=2)
    centred = (both - both.mean(0)).reshape(-1, 2 * count)
    means = np.concatenate([market.mean, np.zeros(count)])
    return Regressors(means, centred.T @ centred / len(centred))
