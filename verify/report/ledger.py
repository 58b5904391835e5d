"""The ledger as a heat map of rows by dates, pooled until it fits the page."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from verify.certificate import Residual
from verify.report.axes import ChartAxis
from verify.report.charts import date_label
from verify.report.labels import counted, known

_MOST_ROWS, _MOST_COLUMNS = 14, 60
_LEFT, _RIGHT = 170, 860


@dataclass(frozen=True)
class Cell:
    left: float
    right: float
    heat: float  # from 0 to 1


@dataclass(frozen=True)
class Strip:
    label: str
    share: float  # of the ledger's total
    cells: list[Cell]


@dataclass(frozen=True)
class HeatMap:
    strips: list[Strip]
    years: ChartAxis
    date_label: str
    pooled_dates: bool
    peak: float
    total: float
    share_of_residual: float | None


def heat_map(
    residual: Residual, problem: Problem, of: Literal["limit", "asset"] = "limit"
) -> HeatMap | Literal["rounding", "withheld"]:
    """The map of the limits' charges or of the assets' trades, or why there is nothing to paint."""
    ledger = residual.ledger | (residual.causes or {}) if of == "limit" else residual.trades or {}
    names = list(ledger)
    entries = np.array(list(ledger.values()), dtype=float).reshape(-1, problem.steps)
    if not np.isfinite(entries).all():
        return "withheld"
    entries = entries.clip(min=0.0)  # only rounding makes an entry negative
    totals = entries.sum(axis=1)
    rounding = residual.rounding_allowance if known(residual.rounding_allowance) else 0.0
    order = [row for row in np.argsort(-totals, kind="stable") if totals[row] > rounding]
    if not order:
        return "rounding"
    kept = order if len(order) <= _MOST_ROWS else order[: _MOST_ROWS - 1]
    labels, rows = [names[row] for row in kept], list(entries[kept])
    if rest := order[len(kept) :]:
        labels.append(counted(len(rest), f"other {of}"))
        rows.append(entries[rest].sum(axis=0))

    edges = np.linspace(0, problem.steps, min(problem.steps, _MOST_COLUMNS) + 1).round().astype(int)
    # Means, since sums over unequal runs of dates would paint stripes.
    pooled = np.add.reduceat(rows, edges[:-1], axis=1) / np.diff(edges)
    dates = problem.timeline.dates.tolist()
    years = ChartAxis(dates[0], dates[-1], _LEFT, _RIGHT)
    positions = [years.at(dates[edge]) for edge in edges.tolist()]
    total, peak = float(totals.sum()), float(pooled.max())
    strips = [
        Strip(label, float(row.sum()) / total, _cells(positions, means / peak))
        for label, row, means in zip(labels, rows, pooled, strict=True)
    ]
    share = total / residual.mean if known(residual.mean) and residual.mean > 0 else None
    return HeatMap(
        strips, years, date_label(problem), problem.steps > _MOST_COLUMNS, peak, total, share
    )


def _cells(positions: list[float], heats: Array) -> list[Cell]:
    cells = map(Cell, positions, positions[1:], heats.round(2).tolist())
    return [cell for cell in cells if cell.heat]
