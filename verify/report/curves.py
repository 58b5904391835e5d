"""Training curves. They may come from someone else's folder, so nothing in them is trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from verify.report.charts import Chart, ChartSeries, chart

_MOST_POINTS = 120

Point = tuple[float, float]


def training_charts(curves: Any) -> list[Chart]:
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


def _curve(title: str, points: list[Point], selected: Any) -> Chart:
    runs = np.array_split(np.array(points), min(len(points), _MOST_POINTS))
    steps, values = np.array([run.mean(axis=0) for run in runs]).T
    logarithmic = 0 < 100 * values.min() < values.max()
    kept = _drawable(selected) and points[0][0] <= selected <= points[-1][0]
    return chart(
        title,
        "step",
        [ChartSeries("", "own", steps, np.log10(values) if logarithmic else values)],
        lambda tick: f"{10**tick:.1e}" if logarithmic else f"{tick:.4g}",
        including=(),
        marker=float(np.clip(selected, steps[0], steps[-1])) if kept else None,
    )
