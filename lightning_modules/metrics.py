"""Means over paths in float64. torchmetrics' own ``MeanMetric`` is float32 and drops NaNs."""

import torch
from torch import Tensor
from torchmetrics import Metric

from samegrid.jobs import ranks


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


def _ranks_train_together() -> bool:
    """Inside ``ranks.shared_map`` each rank trains a network of its own."""
    return ranks.count() > 1
