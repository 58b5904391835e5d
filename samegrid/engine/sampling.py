"""Importance sampling: the laws that send paths to where the utility is carried.

Proof: docs/method.md, "Sampling".
"""

import math
from collections.abc import Sequence
from enum import Enum, auto

import torch
from torch import Tensor

from samegrid.model.market import dot
from samegrid.model.state import StepShocks
from samegrid.model.utility import Utility

_REAL_CHANCE = 0.25  # so that no path weighs more than 4


class Law(Enum):
    """How paths are drawn. Under the two mixtures, a random quarter follows the real law."""

    REAL = auto()
    COMPANION = auto()  # the rest are shifted to where the companion's utility lies
    POLICY = auto()  # so is a second quarter; half are shifted further, along the policies' gaps


class SamplingMixture:
    """Gives each path one law for all dates, by its uniform number, and keeps its weight.

    A policy has two laws, which add λ times its exposure gap to the companion's shift. With λ = 1
    they follow its budget, and with λ = 1 - γ its utility.
    """

    def __init__(self, utility: Utility, uniforms: Tensor, policies: int) -> None:
        self._scales = 1.0, utility.weight_power
        further = [0.5 / (2 * policies)] * (2 * policies) if policies else []
        self._chances = [1 - _REAL_CHANCE - sum(further), *further]
        edges = uniforms.new_tensor([_REAL_CHANCE, *self._chances]).cumsum(0)[:-1]
        law = torch.bucketize(uniforms, edges, right=True)[:, None]
        self._shifted = (law > 0).double()
        self._gap_scales = [
            (law == first).double() + self._scales[1] * (law == first + 1).double()
            for first in range(2, 2 + len(further), 2)
        ]
        self._log_ratio = torch.zeros_like(uniforms)  # of the companion's law to the real one
        self._gap_terms = [(self._log_ratio, self._log_ratio)] * policies

    def draw(self, noise: StepShocks, shift: StepShocks, gaps: Sequence[Tensor]) -> StepShocks:
        traded = torch.addcmul(noise.traded, self._shifted, shift.traded)
        for scale, gap in zip(self._gap_scales, gaps, strict=True):
            traded.addcmul_(scale, gap)
        return StepShocks(traded, torch.addcmul(noise.untraded, self._shifted, shift.untraded))

    def reweigh(self, shocks: StepShocks, shift: StepShocks, gaps: Sequence[Tensor]) -> Tensor:
        """The log of the real law's density over the mixture's, for all shocks up to these.

        A law that shifts the shocks ξ by m has the log density ``Σ m·(ξ - m/2)`` over the real one.
        For ``m = shift + λ gap`` that is the companion's, plus ``λ linear - λ² square / 2``.
        """
        for drawn, mean in zip(shocks, shift, strict=True):
            self._log_ratio = self._log_ratio + dot(mean, drawn.add(mean, alpha=-0.5))
        centred = shocks.traded - shift.traded if gaps else shocks.traded
        self._gap_terms = [
            (linear + dot(gap, centred), square + dot(gap, gap))
            for gap, (linear, square) in zip(gaps, self._gap_terms, strict=True)
        ]
        further = (
            scale * linear - 0.5 * scale**2 * square
            for linear, square in self._gap_terms
            for scale in self._scales
        )
        shifted = self._log_ratio.new_full((), math.log(self._chances[0]))
        for chance, log_ratio in zip(self._chances[1:], further, strict=True):
            shifted = torch.logaddexp(shifted, log_ratio + math.log(chance))
        real = shifted.new_full((), math.log(_REAL_CHANCE))
        return -torch.logaddexp(self._log_ratio + shifted, real)
