"""The market interface: the coefficients of one step, given the time and the predictors.

Proof: docs/method.md, "The problem".
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Coefficients:
    """Annual coefficients on N paths, in float64, for n assets and d predictors.

    With independent standard normal shocks ``z`` (n) and ``w`` (d), one step of length h is

        log X' = log X + h (rate + π·premium - ½ |loadingsᵀπ|²) + √h π·(loadings z)
        y'     = y + h drift + √h (traded z + orthogonal w)

    A matrix that is the same on all paths may leave out the leading N.

    >>> import samegrid
    >>> problem = samegrid.load_problem("two_asset")
    >>> now = problem.market.coefficients(torch.zeros(5).double(), problem.start(5))
    >>> tuple(now.premium.shape), tuple(now.covariance.shape)
    ((5, 2), (2, 2))
    """

    rate: Tensor  # r, (N,)
    premium: Tensor  # b, (N, n)
    loadings: Tensor  # A, (N, n, n), invertible; Σ = AAᵀ
    drift: Tensor  # (N, d)
    traded: Tensor  # L∥, (N, d, n)
    orthogonal: Tensor  # L⊥, (N, d, d), may be singular

    @property
    def covariance(self) -> Tensor:
        """Σ, of returns."""
        return self.loadings @ self.loadings.mT

    @property
    def cross_covariance(self) -> Tensor:
        """C, of predictors with returns."""
        return self.traded @ self.loadings.mT

    @property
    def predictor_covariance(self) -> Tensor:
        """Ω, of predictor innovations."""
        return self.traded @ self.traded.mT + self.orthogonal @ self.orthogonal.mT


class Market(ABC):
    """Subclass this to declare a market in Python.

    Attributes:
        assets, predictors: Their names.
        start: The predictors' values today.
        constant_loadings: Set it only if ``loadings``, ``traded`` and ``orthogonal`` never change.
            It proves a curvature bound for every state, and so gives a radius for each asset.

    >>> class FadingPremium(Market):
    ...     assets = ("stock",)
    ...     def coefficients(self, time, predictors):
    ...         return Coefficients(
    ...             rate=torch.full_like(time, 0.02), premium=0.06 * (-time[:, None]).exp(),
    ...             loadings=time.new_full((1, 1), 0.2), drift=predictors,
    ...             traded=time.new_zeros(0, 1), orthogonal=time.new_zeros(0, 0),
    ...         )
    >>> from samegrid import Polyhedron, Problem
    >>> Problem(FadingPremium(), Polyhedron.from_limits(["stock"], {}), 1.0, 12, 4.0).steps
    12
    """

    assets: Sequence[str]
    predictors: Sequence[str] = ()
    start: Sequence[float] = ()
    constant_loadings: bool = False

    @abstractmethod
    def coefficients(self, time: Tensor, predictors: Tensor) -> Coefficients:
        """The coefficients at ``time`` (N,), in years, and ``predictors`` (N, d)."""

    def next_predictors(
        self, now: Coefficients, predictors: Tensor, traded: Tensor, untraded: Tensor, h: float
    ) -> Tensor:
        """One step on, given the shocks z and w. A market in Python keeps this as it is."""
        orthogonal = untraded[:, : predictors.shape[1]]
        innovation = apply(now.traded, traded) + apply(now.orthogonal, orthogonal)
        return predictors.add(now.drift, alpha=h).add(innovation, alpha=math.sqrt(h))

    def nearest_possible(self, predictors: Tensor) -> Tensor:
        """These predictors, moved into the range that the market can reach."""
        return predictors

    def stored_section(self) -> dict[str, Any] | None:
        """The ``market`` section of a problem file, if one can state this market."""
        return None

    def factor_form(self) -> Any:
        """This market as a ``FactorMarket``, if it is one. Its parameters allow closed forms."""
        return None

    @property
    def has_finite_value(self) -> bool:
        """Whether it is proved that the coefficients exist at every state, and that the optimal
        value is finite. If not, the verifier probes both."""
        return False

    def solve_loadings(self, coefficients: Coefficients, premium: Tensor) -> Tensor:
        """θ with ``Aθ = premium``, (N, n)."""
        if coefficients.loadings.ndim == 2:
            return torch.linalg.solve_ex(coefficients.loadings, premium.T).result.T
        return torch.linalg.solve_ex(coefficients.loadings, premium[..., None]).result[..., 0]


def apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """``matrix @ vector`` on each path, for one shared matrix or one for each path."""
    if matrix.ndim == 2:
        return vectors @ matrix.T
    return dot(matrix, vectors[:, None, :])


def product(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product on each path; with one predictor, a plain one is much quicker."""
    return left * right if left.shape[-1] == 1 else left @ right


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner product on each path."""
    terms = left * right
    return terms.squeeze(-1) if terms.shape[-1] == 1 else terms.sum(-1)
