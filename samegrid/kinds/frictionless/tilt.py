"""The deflator's factor Λ on the shocks that no asset trades.

Proof: docs/method.md, "The tilt Λ".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.model.market import apply, dot, product


@dataclass(frozen=True)
class Tilt:
    """``log Λ = ½|w|² - ½|Rᵀw - c|² + log det R``, with ``c = offset + Lᵀ coupling δ∥``.

    Λ is a Gaussian density over the standard one, so ``E[Λ | z] = 1`` for any values here. R is
    lower triangular, with ``RRᵀ ≈ I - Lᵀ bend L``. In the form ``α·w + wᵀQw``, ``α = Rc`` and
    ``I - 2Q = RRᵀ``.
    """

    offset: Tensor  # (N, d)
    coupling: Tensor  # (N, d, d)
    bend: Tensor  # (N, d, d)
    loadings: Tensor  # L = √h L⊥, (d, d) or (N, d, d)

    def log_density(self, traded_innovation: Tensor, orthogonal_shock: Tensor) -> Tensor:
        w, across = orthogonal_shock, self.loadings.mT
        bend = bounded(product(across, product(self.bend, self.loadings)), 2.0)
        log_diagonal = -0.5 * bend.diagonal(dim1=1, dim2=2)
        scaled = log_diagonal.exp() * w
        if w.shape[1] > 1:
            scaled = scaled - apply(torch.tril(bend, -1).mT, w)
        distance = scaled - self.offset - apply(across, apply(self.coupling, traded_innovation))
        return 0.5 * dot(w - distance, w + distance) + log_diagonal.sum(1)


def bounded(values: Tensor, limit: float) -> Tensor:
    """The identity near zero, never past ``limit``, and with a slope everywhere."""
    return values * values.square().mul(limit**-2).add(1).rsqrt()
