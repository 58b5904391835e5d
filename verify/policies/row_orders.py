"""A table's rows in the order of a policy's own return, so that a drift finds its worst rows.

The first shock picks the row by an equal mix's return, and a crash in one asset may be ordinary
for that mix. Proof: docs/markets.md, "Rare regimes and rows".
"""

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from samegrid.model.problem import Problem
from samegrid.model.scenario_market import ScenarioMarket

_INSIDE = 1e-12


def row_order(problem: Problem, exposure: Tensor) -> Tensor | None:
    """The rows from worst to best, (..., M), for the weights whose ``Aᵀπ`` is ``exposure``. None
    unless the market is a table of several assets."""
    market = problem.market
    if not isinstance(market, ScenarioMarket) or len(market.assets) == 1:
        return None
    table = market.table(exposure.device)
    weights = exposure @ table.loadings.inverse()
    return (weights @ table.payoffs[:, 1:].T).argsort(dim=-1, stable=True)


def reordered(shocks: Tensor, order: Tensor | None) -> Tensor:
    """Shocks that draw row ``order[i]`` where these draw row i. Rows have equal chances, and a
    shock keeps its place within its row, so the normal law is unchanged."""
    if order is None:
        return shocks
    place = len(order) * ndtr(shocks[:, :1])
    row = place.long().clamp(max=len(order) - 1)
    within = (place - row).clamp(_INSIDE, 1 - _INSIDE)
    first = ndtri(((order.to(row.device)[row] + within) / len(order)).clamp(max=1 - _INSIDE))
    return torch.cat([first, shocks[:, 1:]], dim=1)
