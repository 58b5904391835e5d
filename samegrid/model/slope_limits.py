"""What is known of the slopes before the data: some are 0 or 1, and some have a given sign."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samegrid.errors import InputError
from samegrid.files import entries

MAX_SIGNS = 6


@dataclass(frozen=True, eq=False)
class SlopeLimits:
    """For d predictors and n assets."""

    free: np.ndarray  # (d, n): whether the slope is estimated
    forecasts: np.ndarray  # (d, n): whether the predictor is that asset's premium; its slope is 1
    signs: np.ndarray  # (d,): 1, -1, or 0 for either

    @classmethod
    def stated(
        cls, limits: Mapping[str, Any], predictors: Sequence[str], assets: Sequence[str]
    ) -> "SlopeLimits":
        """From an estimation record's ``slopes``."""
        own, shape = [limits.get(name, {}) for name in predictors], (len(predictors), len(assets))
        tied = [[asset in one.get("assets", assets) for asset in assets] for one in own]
        named = [[asset == one.get("forecast_of") for asset in assets] for one in own]
        forecasts = np.array(named, dtype=bool).reshape(shape)
        free = np.array(tied, dtype=bool).reshape(shape)
        free &= (
            ~forecasts.any(axis=0)
            & np.array(["forecast_of" not in one for one in own], bool)[:, None]
        )
        return cls(free, forecasts, np.array([one.get("sign", 0) for one in own]))

    @classmethod
    def of(cls, market: Mapping[str, Any], record: Mapping[str, Any]) -> "SlopeLimits":
        """Those of the record that still hold in the market, which may have been edited."""
        listed = market["predictors"]
        stated = cls.stated(record.get("slopes", {}), [p["name"] for p in listed], market["assets"])
        slopes = np.reshape([entry["slope"] for entry in listed], stated.free.shape)
        means = np.array([entry["mean"] for entry in listed])[:, None]
        forecasts = stated.forecasts & (slopes == 1) & np.isclose(means, market["premium"])
        signs = np.where((stated.signs[:, None] * slopes >= 0).all(axis=1), stated.signs, 0)
        return cls(stated.free | (slopes != forecasts), forecasts, signs)

    @property
    def restricts(self) -> bool:
        return bool(self.signs.any() or not self.free.all())

    @property
    def known_premia(self) -> np.ndarray:
        """Whether a predictor is the asset's premium, (n,)."""
        return np.array(self.forecasts.any(axis=0))

    def nearest(self, slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Least squares within the limits, from that without them, (..., d, n).

        ``covariance`` is the regressors'. Each asset is fitted alone, and each way of holding the
        signed slopes at 0 is tried.
        """
        if not self.restricts:
            return slopes
        best, least = np.zeros_like(slopes), np.full(slopes[..., :1, :].shape, np.inf)
        for loose in itertools.product(
            *[(False, True) if sign else (True,) for sign in self.signs]
        ):
            free = self.free & np.array(loose)[:, None]
            pull = covariance @ (slopes - self.forecasts)
            trial = self.forecasts + np.einsum("nij,...jn->...in", inverses(covariance, free), pull)
            distance = ((trial - slopes) * (covariance @ (trial - slopes))).sum(-2, keepdims=True)
            better = (self.signs[:, None] * trial >= 0).all(-2, keepdims=True) & (distance < least)
            best, least = np.where(better, trial, best), np.where(better, distance, least)
        return best


def inverses(covariance: np.ndarray, free: np.ndarray) -> np.ndarray:
    """For each asset, the inverse of its free regressors' covariance, padded with 0, (n, d, d)."""
    both, scales = free.T[:, :, None] & free.T[:, None, :], np.sqrt(covariance.diagonal())
    units = np.outer(scales, scales)
    padded = np.where(both, covariance / units, np.eye(len(covariance)))
    return np.array(np.linalg.inv(padded) * both / units)


def check_slope_limits(content: Any) -> dict[str, Any]:
    """``estimation.slopes`` as primitives."""
    if not isinstance(content, Mapping):
        raise InputError(
            f"estimation.slopes must be a mapping by predictor; got {entries.describe(content)}."
        )
    checked: dict[str, Any] = {}
    for name, limits in content.items():
        key = f"estimation.slopes.{name}"
        given = entries.section(limits, key, optional=["assets", "forecast_of", "sign"])
        own = checked[entries.name(name, key)] = {}
        if "assets" in given:
            if not isinstance(given["assets"], list | tuple):
                raise InputError(f"{key}.assets must be a list of names.")
            own["assets"] = [entries.name(asset, f"{key}.assets") for asset in given["assets"]]
        if "forecast_of" in given:
            own["forecast_of"] = entries.name(given["forecast_of"], f"{key}.forecast_of")
        if "sign" in given:
            if abs(sign := entries.number(given["sign"], f"{key}.sign")) != 1:
                raise InputError(f"{key}.sign must be 1 or -1; got {sign:g}.")
            own["sign"] = int(sign)
    if sum("sign" in own for own in checked.values()) > MAX_SIGNS:
        raise InputError(f"at most {MAX_SIGNS} predictors can have their slopes' sign fixed.")
    return checked
