"""Held-out figures. torchmetrics' own ``MeanMetric`` is float32, and drops NaNs."""

import math

import torch
from torch import Tensor
from torchmetrics import Metric

from samegrid.jobs import ranks
from samegrid.model.problem import Problem
from samegrid.model.utility import ResidualMeans


class PathMeans(Metric):
    """The mean of each of several per-path figures, over all batches and ranks."""

    full_state_update = False
    sums: Tensor
    paths: Tensor

    def __init__(self, figures: int) -> None:
        super().__init__(distributed_available_fn=_ranks_train_together)
        self.add_state("sums", torch.zeros(figures, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("paths", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, figures: Tensor) -> None:
        """``figures`` is (figures, paths)."""
        self.sums += figures.sum(1)
        self.paths += figures.shape[1]

    def compute(self) -> Tensor:
        return (self.sums / self.paths).reshape(-1)


def estimated_loss(problem: Problem, means: ResidualMeans) -> dict[str, float]:
    """The residual in a certificate's units, with none of its margins: an estimate, no bound."""
    utility = problem.utility
    residual = max(0.0, float(utility.least_residual(means)))
    continuation = float(means.utility_weight) + utility.weight_power * residual
    if not continuation > 0:
        return {}
    log_loss = utility.log_loss(residual, continuation)
    if problem.life is None:
        return {"held_out_loss_bp": 1e4 * log_loss / problem.horizon}
    return {"held_out_loss_percent": -100 * math.expm1(-log_loss)}


def _ranks_train_together() -> bool:
    """Inside ``ranks.shared_map`` each rank trains a network of its own."""
    return ranks.count() > 1
