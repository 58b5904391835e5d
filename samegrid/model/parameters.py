"""A market's estimated parameters as arrays, so that many markets can be handled at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class MarketParameters:
    """Annual figures for n assets and d predictors. A batch of markets adds leading axes."""

    premium: np.ndarray  # (n,), at the predictors' means
    slopes: np.ndarray  # (d, n)
    mean: np.ndarray  # (d,), like the next two
    mean_reversion: np.ndarray
    saturation: np.ndarray  # 0 for a linear signal
    root: np.ndarray  # of the covariance of the assets' and then the predictors' shocks

    @classmethod
    def of(cls, market: dict[str, Any]) -> "MarketParameters":
        """From a problem file's checked ``market`` section."""
        count, assets = len(market["predictors"]), len(market["assets"])

        def column(key: str) -> np.ndarray:
            return np.array([entry.get(key, 0.0) for entry in market["predictors"]], dtype=float)

        cross = column("correlation").reshape(count, assets)
        among = np.array(market["predictor_correlation"]).reshape(count, count)
        correlation = np.block([[np.array(market["correlation"]), cross.T], [cross, among]])
        scales = np.concatenate([market["volatility"], column("volatility")])
        return cls(
            premium=np.array(market["premium"]),
            slopes=column("slope").reshape(count, assets),
            mean=column("mean"),
            mean_reversion=column("mean_reversion"),
            saturation=column("saturation"),
            root=scales[:, None] * covariance_root(correlation),
        )

    @classmethod
    def stacked(cls, markets: Sequence["MarketParameters"]) -> "MarketParameters":
        return cls(*map(np.stack, zip(*(vars(market).values() for market in markets), strict=True)))

    def __getitem__(self, index: Any) -> "MarketParameters":
        """Index the leading axes."""
        return MarketParameters(*(values[index] for values in vars(self).values()))

    @property
    def assets(self) -> int:
        return int(self.premium.shape[-1])

    @property
    def covariance(self) -> np.ndarray:
        """Of the assets' returns."""
        own = self.root[..., : self.assets, :]
        return own @ own.swapaxes(-1, -2)

    @property
    def volatilities(self) -> np.ndarray:
        """Of the assets, and then of the predictors."""
        return np.sqrt((self.root**2).sum(-1))

    def signals(self, deviations: np.ndarray) -> np.ndarray:
        """What the slopes multiply, from the predictors less their means, (..., states, d)."""
        saturation = self.saturation[..., None, :]
        saturated = np.tanh(deviations / np.where(saturation > 0, saturation, 1))
        return np.where(saturation > 0, saturated, deviations)

    def written_into(self, market: dict[str, Any], keep_covariance: bool = False) -> dict[str, Any]:
        """The ``market`` section with these parameters in place of its own."""
        assets, scales = self.assets, self.volatilities
        correlation = (self.root @ self.root.T / np.outer(scales, scales)).clip(-1, 1)
        correlation = (correlation + correlation.T) / 2
        np.fill_diagonal(correlation, 1.0)
        predictors = []
        for i, entry in enumerate(market["predictors"]):
            own = {"mean": self.mean[i], "mean_reversion": self.mean_reversion[i]}
            if not keep_covariance:
                own["volatility"] = scales[assets + i]
                own["correlation"] = correlation[assets + i, :assets]
            own["slope"] = self.slopes[i]
            predictors.append(entry | {key: value.tolist() for key, value in own.items()})
        # The rate is quoted at the predictors' means, and stays the same function of them.
        rate = market["rate"] + sum(
            old.get("rate_slope", 0.0) * (new["mean"] - old["mean"])
            for old, new in zip(market["predictors"], predictors, strict=True)
        )
        market = market | {"rate": rate, "premium": self.premium.tolist(), "predictors": predictors}
        if keep_covariance:
            return market
        return market | {
            "volatility": scales[:assets].tolist(),
            "correlation": correlation[:assets, :assets].tolist(),
            "predictor_correlation": correlation[assets:, assets:].tolist(),
        }


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """R with ``RRᵀ = covariance``, which may be singular and have units of any size."""
    scales = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    return scales[:, None] * (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
