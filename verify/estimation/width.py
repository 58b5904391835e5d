"""How narrow a bracket in a drawn market should be, and the paths that it then needs."""

import math
from dataclasses import dataclass

from samegrid.model.problem import Problem
from verify.core.loss import Loss

_AIM = 0.85  # of the width allowed, since a pilot is noisy


@dataclass(frozen=True)
class Width:
    """A bracket should be within ``share`` of its lower end, or within ``bp``."""

    share: float
    bp: float
    fewest_paths: int
    unplanned_paths: int  # where a pilot has no upper end

    def allowed(self, loss: Loss) -> float:
        return max(self.share * (loss.bp_per_year.lower or 0.0), self.bp)

    def is_met(self, loss: Loss) -> bool:
        lower, upper = loss.bp_per_year.lower or 0.0, loss.bp_per_year.upper
        return upper is not None and upper - lower <= self.allowed(loss)

    def needs_better_dual(self, loss: Loss) -> bool:
        return not loss.dual_gap_bp <= self.allowed(loss) / 3

    def paths_needed(self, loss: Loss, paths: int) -> int:
        """What would narrow a bracket that was found on so many paths."""
        lower, upper = loss.bp_per_year.lower or 0.0, loss.bp_per_year.upper
        if upper is None:
            return self.unplanned_paths
        aim = _AIM * max((lower + upper) * self.share / (2 + self.share), self.bp)
        # Sampling is not made much finer than the dual, whose gap stays.
        for_sampling = max(aim - loss.dual_gap_bp, loss.dual_gap_bp)
        wanted = paths * (max(upper - lower - loss.dual_gap_bp, 0.0) / for_sampling) ** 2
        return max(self.fewest_paths, 128 * math.ceil(wanted / 128))


def width_for(problem: Problem) -> Width:
    """With costs or cash flows, a path and a dual are each about ten times as dear."""
    if problem.life is not None:
        return Width(0.3, 5.0 / problem.horizon, 512, 2048)  # 0.05% of the whole plan
    return Width(0.2, 1.0, 1536, 16384) if problem.costs is None else Width(0.4, 5.0, 512, 4096)
