"""Training curves. They may come from someone else's folder, so nothing in them is trusted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from verify.report.axes import ChartAxis, polyline

_MOST_POINTS, _MOST_DOTS = 200, 30
_LEFT, _RIGHT, _TOP, _BOTTOM = 72, 450, 10, 130

Point = tuple[float, float]


@dataclass(frozen=True)
class Curve:
    title: str
    x: ChartAxis
    y: ChartAxis
    logarithmic: bool  # if so, ``y`` holds powers of ten
    points: str
    dots: list[Point]
    selected: float | None


def training_charts(curves: Any) -> list[Curve]:
    charts = []
    for role in ("dual", "policy"):
        stage = curves.get(role) if isinstance(curves, Mapping) else None
        if not isinstance(stage, Mapping):
            continue
        name, losses = stage.get("score_name"), stage.get("loss")
        score = name.replace("_", " ") if isinstance(name, str) else "score"
        steps = list(enumerate(losses, 1)) if isinstance(losses, list) else None
        for title, points in (
            (f"held-out {score}", _points(stage.get("scores"))),
            ("training loss", _points(steps)),
        ):
            if len(points) > 1:
                charts.append(
                    _curve(f"{role.title()}: {title}", points, stage.get("selected_step"))
                )
    return charts


def _drawable(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e100


def _points(pairs: Any) -> list[Point]:
    return sorted(
        (float(pair[0]), float(pair[1]))
        for pair in (pairs if isinstance(pairs, list) else [])
        if isinstance(pair, list | tuple) and len(pair) == 2 and all(map(_drawable, pair))
    )


def _curve(title: str, points: list[Point], selected: Any) -> Curve:
    x = ChartAxis.covering([0.0, points[0][0], points[-1][0]], _LEFT, _RIGHT, margin=0.0)
    if len(points) > _MOST_POINTS:
        runs = np.array_split(np.array(points), _MOST_POINTS)
        points = [tuple(run.mean(axis=0).tolist()) for run in runs]
    values = [value for _, value in points]
    if logarithmic := 0 < 100 * min(values) < max(values):
        points = [(step, math.log10(value)) for step, value in points]
    y = ChartAxis.covering([value for _, value in points], _BOTTOM, _TOP, margin=0.08)
    return Curve(
        title,
        x,
        y,
        logarithmic,
        polyline(x, y, points),
        [(x.at(step), y.at(value)) for step, value in points] if len(points) <= _MOST_DOTS else [],
        x.at(selected) if _drawable(selected) and x.low <= selected <= x.high else None,
    )
