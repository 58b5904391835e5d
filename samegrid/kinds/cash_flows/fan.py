"""The fan: a deflator of any shape that prices a step's returns exactly.

Let Q be a *reference law* of the step's shocks under which the mean returns are known. A *fan* is
a finite set of outcomes that contains the one drawn, with each one's chance under Q given the set.
Any positive weights u on the fan with

    Σ chance u = 1,        Σ chance u R = Σ chance R

have ``E_Q[u] = 1`` and ``E_Q[u R] = E_Q[R]``, provided that they do not depend on which outcome was
drawn. So ``u dQ/dP`` prices the returns as Q does. Nothing here depends on the form of Q.

Proof: docs/lifetimes.md, "The fan".
"""

from typing import NamedTuple

import torch
from torch import Tensor

PRICING_TOLERANCE = 1e-13
"""The largest error in either condition that counts as rounding."""

_LEAST_SHARE = 0.1  # of its proposed weight, that an outcome keeps
_LOG_RANGE = 200.0


class Fan(NamedTuple):
    """One step's outcomes on N paths, in float64."""

    chances: Tensor  # under Q, (N, size)
    returns: Tensor  # R/R_0, (N, n, size)

    def weights(self, log_proposal: Tensor) -> Tensor:
        """The weights u that meet both conditions and are nearest to a multiple of the proposal.

        ``log_proposal`` (N, size) may be anything, even not a number.
        """
        proposed = self.normalised(log_proposal)
        payoffs = self._payoffs()
        weighted = payoffs * (self.chances * proposed)[:, None]
        gap = payoffs @ (self.chances * (1 - proposed))[..., None]
        slopes = torch.linalg.solve_ex(weighted @ payoffs.mT, gap).result
        weights = proposed * (1 + (slopes.mT @ payoffs)[:, 0])

        # Equal weights meet both conditions too, and so does any mixture with them.
        least = _LEAST_SHARE * proposed.clamp(max=1)
        equal = ((least - weights).clamp(min=0) / (1 - weights.minimum(least))).amax(1, True)
        weights = weights * (1 - equal) + equal
        sound = (self._errors(payoffs, weights) <= PRICING_TOLERANCE) & (weights > 0).all(1)
        return torch.where(sound[:, None], weights, 1.0)

    def normalised(self, log_proposal: Tensor) -> Tensor:
        """The proposal as positive weights whose mean is 1."""
        logs = log_proposal.double().nan_to_num(0.0)
        proposed = (logs - logs.amax(1, keepdim=True)).clamp_(min=-_LOG_RANGE).exp_()
        return proposed / (self.chances * proposed).sum(1, keepdim=True)

    def pricing_error(self, weights: Tensor) -> Tensor:
        """The largest error in the two conditions, on each path."""
        return self._errors(self._payoffs(), weights)

    def _payoffs(self) -> Tensor:
        """Cash and the excess returns, (N, 1 + n, size)."""
        return torch.nn.functional.pad(self.returns - 1, (0, 0, 1, 0), value=1.0)

    def _errors(self, payoffs: Tensor, weights: Tensor) -> Tensor:
        return (payoffs @ (self.chances * (weights - 1))[..., None]).abs().amax((1, 2))
