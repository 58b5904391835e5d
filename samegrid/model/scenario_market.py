"""A table of scenarios: each step draws one row of log returns over cash, with equal chance.

Proof: docs/markets.md, "Scenario tables".
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from samegrid.model.market import Coefficients
from samegrid.model.mixture_file import chance_of_meeting_a_row
from samegrid.model.mixture_market import MixtureMarket
from samegrid.model.scenario_file import fair_chances, scenario_covariance


class ScenarioTable(NamedTuple):
    """The M rows, from the worst for an equal mix to the best."""

    log_returns: Tensor  # (M, n)
    payoffs: Tensor  # 1, and then R/R_0 - 1, (M, 1 + n)
    fair_chances: Tensor  # positive, and under them the payoffs have the means 1, 0...
    edges: Tensor  # of the first shock, between one row and the next, (M - 1,)
    mean_shocks: Tensor  # its mean between them, (M,)
    premium: Tensor
    loadings: Tensor


class ScenarioMarket(MixtureMarket):
    """The first shock picks the row. It is ordered, so shifting it favours good rows or bad."""

    constant_loadings = True

    def __init__(self, document: dict[str, Any], step_length: float) -> None:
        super().__init__(document, step_length)
        rows = np.array(document["scenarios"])
        order = np.argsort(rows.sum(1), kind="stable")
        self.rows, self._fair_chances = rows[order], fair_chances(rows, self.assets)[order]
        self._on_device: dict[torch.device, ScenarioTable] = {}

    def drawn_row(self, traded: Tensor) -> Tensor:
        """Its index in ``rows``, (N,)."""
        return torch.bucketize(traded[:, 0].contiguous(), self.table(traded.device).edges)

    def outcome(
        self, predictors: Tensor, traded: Tensor, untraded: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self.table(traded.device).log_returns[self.drawn_row(traded)], predictors

    def coefficients(self, time: Tensor, predictors: Tensor) -> Coefficients:
        table, paths = self.table(predictors.device), len(predictors)
        return Coefficients(
            rate=predictors.new_full((paths,), self.rate),
            premium=table.premium.expand(paths, -1),
            loadings=table.loadings,
            drift=predictors,
            traded=table.loadings[:0],
            orthogonal=table.loadings[:0, :0],
        )

    def rarest(self, steps: int) -> tuple[str, float]:
        return "each row of the table", chance_of_meeting_a_row(len(self.rows), steps)

    def table(self, device: torch.device) -> ScenarioTable:
        if device not in self._on_device:
            count, excess = len(self.rows), np.expm1(self.rows)
            edges = torch.special.ndtri(torch.tensor(np.arange(count + 1) / count)).numpy()
            mean_shocks = -count * np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi)
            parts = (
                self.rows,
                np.column_stack([np.ones(count), excess]),
                self._fair_chances,
                edges[1:-1],
                mean_shocks,
                np.log1p(excess.mean(0)) / self.step_length,
                self._loadings(),
            )
            with torch.inference_mode(False):
                tensors = (torch.tensor(part, device=device) for part in parts)
                self._on_device[device] = ScenarioTable(*tensors)
        return self._on_device[device]

    def _loadings(self) -> np.ndarray:
        """A root of the covariance whose first shock is the equal mix's, which orders the rows."""
        root = np.linalg.cholesky(scenario_covariance(self.rows, self.step_length))
        rotation, size = np.linalg.qr(root.sum(0)[:, None], mode="complete")
        return np.array(np.sign(size[0, 0]) * root @ rotation)
