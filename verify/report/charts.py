"""Lines and bands on two axes, ready for the template ``chart.jinja``."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from verify.report.axes import ChartAxis, polyline

VISIBLE_WEIGHT = 0.005
_LEFT, _RIGHT, _TOP, _BOTTOM = 66, 460, 10, 190
_MOST_POINTS = 121


class ChartSeries(NamedTuple):
    """A line; or with ``upper``, the band from ``values`` to that. NaN points are left out."""

    label: str  # empty if the legend need not name it
    style: str  # classes of report.css
    across: Array
    values: Array
    upper: Array | None = None


class Shape(NamedTuple):
    label: str
    style: str
    points: str
    is_band: bool


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    x: ChartAxis
    y: ChartAxis
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    shapes: list[Shape]
    marker: float | None  # the place of a dashed vertical line


def plain(value: float) -> str:
    return f"{value:zg}"


def in_percent(value: float) -> str:
    return f"{100 * value:zg}%"


def in_money(value: float) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:g}{suffix}"
    return plain(value)


def date_label(problem: Problem) -> str:
    return "years from today" if problem.age is None else "age"


def chart(
    title: str,
    x_label: str,
    series: Sequence[ChartSeries],
    y_text: Callable[[float], str],
    *,
    x_text: Callable[[float], str] = plain,
    including: Iterable[float] = (0.0,),
    marker: float | None = None,
) -> Chart:
    """The vertical axis covers the series and the values of ``including``."""
    outlines = [_outline(own) for own in series]
    points = [point for outline in outlines for point in outline]
    x = ChartAxis.covering([across for across, _ in points] or [0.0], _LEFT, _RIGHT, margin=0.0)
    y = ChartAxis.covering([*including, *(up for _, up in points)] or [0.0], _BOTTOM, _TOP)
    return Chart(
        title,
        x_label,
        x,
        y,
        [(x.at(tick), x_text(tick)) for tick in x.ticks(8)],
        [(y.at(tick), y_text(tick)) for tick in y.ticks(7)],
        [
            Shape(own.label, own.style, polyline(x, y, outline), own.upper is not None)
            for own, outline in zip(series, outlines, strict=True)
            if outline
        ],
        None if marker is None else x.at(marker),
    )


def _outline(series: ChartSeries) -> list[tuple[float, float]]:
    def along(values: Array) -> list[tuple[float, float]]:
        kept = np.unique(np.linspace(0, len(values) - 1, _MOST_POINTS).round().astype(int))
        pairs = zip(series.across[kept].tolist(), values[kept].tolist(), strict=True)
        points = [pair for pair in pairs if math.isfinite(pair[1])]
        return points * 2 if len(points) == 1 else points  # a line of no length shows as a dot

    return along(series.values) + ([] if series.upper is None else along(series.upper)[::-1])
