"""The market of a problem file: constant covariance, and predictors that move premia and rate.

Proof: docs/method.md, "The problem".
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from samegrid.model.market import Coefficients, Market


class _Tensors(NamedTuple):
    rate: Tensor
    rate_slopes: Tensor
    premium: Tensor
    slopes: Tensor
    mean: Tensor
    mean_reversion: Tensor
    saturation: Tensor
    loadings: Tensor
    inverse_loadings: Tensor
    traded: Tensor
    orthogonal: Tensor


class FactorMarket(Market):
    """``b(y) = premium + signals(y) @ slopes``, with ``y`` an Euler-stepped OU process.

    A signal is ``y - mean``, or ``tanh((y - mean) / saturation)`` where ``saturation`` is above 0.
    The rate is ``rate + (y - mean) @ rate_slopes``, whether or not a signal saturates.
    The attributes are NumPy arrays; ``slopes`` and ``traded`` are (predictors, assets).
    """

    constant_loadings = True

    def __init__(self, document: dict[str, Any]) -> None:
        """``document`` is a checked ``market`` section."""
        entries = document["predictors"]
        self.document = document
        self.assets = tuple(document["assets"])
        self.predictors = tuple(entry["name"] for entry in entries)
        self.start = tuple(entry["start"] for entry in entries)
        count, shape = len(entries), (len(entries), len(self.assets))

        def column(key: str) -> np.ndarray:
            return np.array([entry.get(key, 0.0) for entry in entries], dtype=float)

        self.rate = float(document["rate"])
        self.rate_slopes = column("rate_slope")
        self._rate_moves = bool(self.rate_slopes.any())
        self.premium = np.array(document["premium"])
        self.slopes = column("slope").reshape(shape)
        self.mean = column("mean")
        self.mean_reversion = column("mean_reversion")
        self.saturation = column("saturation")
        self._saturating = np.count_nonzero(self.saturation)

        root = np.linalg.cholesky(np.array(document["correlation"]))
        spanned = np.linalg.solve(root, column("correlation").reshape(shape).T).T
        joint = np.array(document["predictor_correlation"]).reshape(count, count)
        # The symmetric root exists when a predictor is fully spanned; Cholesky's does not.
        values, vectors = np.linalg.eigh(joint - spanned @ spanned.T)
        unspanned = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
        self.loadings = np.array(document["volatility"])[:, None] * root
        self.inverse_loadings = np.linalg.inv(self.loadings)
        self.traded = column("volatility")[:, None] * spanned
        self.orthogonal = column("volatility")[:, None] * unspanned
        self._on_device: dict[torch.device, _Tensors] = {}

    def signals(self, predictors: Tensor) -> Tensor:
        """What the premium is linear in, (N, d)."""
        own = self._tensors(predictors.device)
        deviation = predictors - own.mean
        if not self._saturating:
            return deviation
        saturated = torch.tanh(deviation / own.saturation)
        if self._saturating == len(self.predictors):
            return saturated
        return torch.where(own.saturation > 0, saturated, deviation)

    def coefficients(self, time: Tensor, predictors: Tensor) -> Coefficients:
        own = self._tensors(predictors.device)
        rate = own.rate.expand(len(predictors))
        return Coefficients(
            rate=rate + (predictors - own.mean) @ own.rate_slopes if self._rate_moves else rate,
            premium=torch.addmm(own.premium, self.signals(predictors), own.slopes),
            loadings=own.loadings,
            drift=own.mean_reversion * (own.mean - predictors),
            traded=own.traded,
            orthogonal=own.orthogonal,
        )

    def stored_section(self) -> dict[str, Any] | None:
        return self.document if self.factor_form() else None

    @property
    def has_finite_value(self) -> bool:
        """A rate and premia that are at most linear in Gaussian predictors prove it."""
        return self.factor_form() is not None

    def factor_form(self) -> "FactorMarket | None":
        # A subclass may have changed the dynamics, and then the parameters do not describe it.
        return self if type(self) is FactorMarket else None

    def solve_loadings(self, coefficients: Coefficients, premium: Tensor) -> Tensor:
        if self.factor_form() is None:
            return super().solve_loadings(coefficients, premium)
        return premium @ self._tensors(premium.device).inverse_loadings.T

    def _tensors(self, device: torch.device) -> _Tensors:
        if device not in self._on_device:
            self._on_device[device] = _Tensors(
                *(
                    torch.tensor(getattr(self, name), dtype=torch.float64, device=device)
                    for name in _Tensors._fields
                )
            )
        return self._on_device[device]
