"""A second-order factor of the deflator on the traded shocks, where log q* is concave.

A deflator that is log-linear in z cannot follow the curvature S of log q*, which leaves a floor
under the residual. Along a direction in which S is negative, the deflator may also narrow the
Gaussian: every policy's budget then loses a further non-negative amount, so the bound stays valid.
Widening would not be valid, and those directions only give a control variate.

Proof: docs/method.md, "Narrowing Ψ".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.model.market import Coefficients, apply, dot, product
from samegrid.qp.decompositions import eigh, thin_qr

# The rest stays in the residual as a cushion with light tails. With none, the residual is carried
# by the few paths that reach predictors where the network has seen little, and cannot be bounded.
_FOLLOWED_SHARE = 0.8


@dataclass(frozen=True)
class Narrowing:
    """The eigen-decomposition of ``h L∥ᵀ S L∥``, whose rank is k = min(assets, predictors)."""

    basis: Tensor  # orthonormal rows, (k, n) or (N, k, n)
    rotation: Tensor | None  # eigenvectors as rows, (N, k, k); None where k < 2
    followed: Tensor  # λ ≤ 0, the part of each eigenvalue that the deflator follows, (N, k)
    left: Tensor  # the rest of each, (N, k)

    @classmethod
    def of(
        cls, curvature: Tensor, coefficients: Coefficients, h: float, narrow: bool
    ) -> "Narrowing":
        basis, triangle = thin_qr(coefficients.traded.mT)
        form = h * product(triangle, product(curvature, triangle.mT))
        values, rotation = form.diagonal(dim1=1, dim2=2), None
        if form.shape[1] > 1:
            values, vectors = eigh((0.5 * (form + form.mT)).nan_to_num(0, 0, 0))
            rotation = vectors.mT
        followed = values.clamp(-1.0, 0.0) * (_FOLLOWED_SHARE * narrow)
        return cls(basis.mT, rotation, followed, values - followed)

    def coordinates(self, vectors: Tensor) -> Tensor:
        spanned = apply(self.basis, vectors)
        return spanned if self.rotation is None else apply(self.rotation, spanned)

    def log_density(self, centred: Tensor) -> Tensor:
        """``log N(0, 1/(1-λ)) / N(0, 1)`` at the ``coordinates`` of the centred shock."""
        return 0.5 * (self.followed * centred.square() + torch.log1p(-self.followed)).sum(1)

    def noise(self, centred: Tensor) -> Tensor:
        """The curvature that is not followed. Its mean is zero under the companion's budget."""
        return 0.5 * dot(self.left, centred.square() - 1 / (1 - self.followed))

    def defect(self, exposure_gap: Tensor) -> Tensor:
        """What narrowing adds to κ for weights with this ``Aᵀ(π - π̂)``; never negative."""
        return 0.5 * dot(
            self.followed / (self.followed - 1), self.coordinates(exposure_gap).square()
        )

    def at(self, path: int) -> "Narrowing":
        """One path's narrowing, which broadcasts against any number of vectors."""
        one = slice(path, path + 1)
        return Narrowing(
            self.basis if self.basis.ndim == 2 else self.basis[one],
            None if self.rotation is None else self.rotation[one],
            self.followed[one],
            self.left[one],
        )
