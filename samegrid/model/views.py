"""Views on the premia, blended with a prior (Black and Litterman, 1992).

The prior is ``Normal(m, C)`` with ``C = Σ / prior_years``. The views say that ``P μ = q``, with
independent errors of covariance Ω. With the gain ``K = C Pᵀ (P C Pᵀ + Ω)⁻¹``, the posterior has the
mean ``m + K (q - P m)`` and the covariance ``C - K P C``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samegrid.errors import InputError
from samegrid.files import entries

MAX_VIEWS = 1000
PRIORS = "history", "benchmark"


@dataclass(frozen=True, eq=False)
class Views:
    """k views on n assets. A premium that is ``known`` has no error, and no view moves it."""

    weights: np.ndarray  # P, (k, n)
    uncertainty: np.ndarray  # standard deviations, (k,)
    prior_years: float
    from_benchmark: bool
    known: np.ndarray  # (n,)

    @classmethod
    def of(cls, record: Mapping[str, Any], assets: Sequence[str], known: np.ndarray) -> "Views":
        """From an estimation record. A view on an asset that the market has lost is left out."""
        listed = [view for view in record.get("views", ()) if set(view["weights"]) <= set(assets)]
        weights = [[view["weights"].get(asset, 0.0) for asset in assets] for view in listed]
        return cls(
            np.reshape(weights, (len(listed), len(assets))),
            np.array([view["uncertainty"] for view in listed]),
            record.get("prior_years", record["years"]),
            record.get("prior") == "benchmark",
            known,
        )

    def prior_covariance(self, covariance: np.ndarray) -> np.ndarray:
        return covariance * np.outer(~self.known, ~self.known) / self.prior_years

    def gain(self, covariance: np.ndarray) -> np.ndarray:
        """Kᵀ, (k, n), given Σ."""
        shared = self.weights @ self.prior_covariance(covariance)
        return np.linalg.solve(shared @ self.weights.T + np.diag(self.uncertainty**2), shared)

    def blend(self, prior: np.ndarray, stated: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The posterior mean, (..., n). Being linear, it also takes errors to errors."""
        return np.array(prior + (stated - prior @ self.weights.T) @ self.gain(covariance))

    def posterior_variance(self, covariance: np.ndarray) -> np.ndarray:
        prior = self.prior_covariance(covariance)
        learnt = (self.gain(covariance) * (self.weights @ prior)).sum(axis=0)
        return np.array(prior.diagonal() - learnt).clip(min=0)

    def errors(self, generator: np.random.Generator, draws: int) -> np.ndarray:
        """Of the views themselves, (draws, k)."""
        return self.uncertainty * generator.standard_normal((draws, len(self.uncertainty)))


def check_views(given: Mapping[str, Any]) -> dict[str, Any]:
    """The ``prior``, ``prior_years`` and ``views`` of an estimation record, where it has them."""
    checked: dict[str, Any] = {}
    if "prior" in given:
        if given["prior"] not in PRIORS:
            raise InputError(f"estimation.prior must be {' or '.join(PRIORS)}.")
        checked["prior"] = given["prior"]
    if "prior_years" in given:
        checked["prior_years"] = entries.positive(given["prior_years"], "estimation.prior_years")
    if "views" in given:
        if not isinstance(given["views"], list | tuple) or len(given["views"]) > MAX_VIEWS:
            raise InputError(f"estimation.views must be a list of at most {MAX_VIEWS:,}.")
        checked["views"] = [
            _view(view, f"estimation.views[{i}]") for i, view in enumerate(given["views"])
        ]
    return checked


def _view(content: Any, key: str) -> dict[str, Any]:
    given = entries.section(content, key, ["weights", "premium", "uncertainty"])
    if not isinstance(given["weights"], Mapping):
        raise InputError(f"{key}.weights must map assets to numbers.")
    return {
        "weights": {
            entries.name(asset, f"{key}.weights"): entries.number(weight, f"{key}.weights.{asset}")
            for asset, weight in given["weights"].items()
        },
        "premium": entries.number(given["premium"], f"{key}.premium"),
        "uncertainty": entries.positive(given["uncertainty"], f"{key}.uncertainty"),
    }
