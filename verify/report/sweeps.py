"""Today's weights against each predictor, above one strip (a lane) for each limit.

A lane holds two kinds of evidence that must stay apart: spans where the *policy* sits on the
row, which prove nothing, and audited states where the row is *certified* to bind the optimum.
"""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import torch

from samegrid.engine.protocols import AnyPolicy
from samegrid.errors import InputError
from samegrid.kinds.registry import kind_of
from samegrid.model.constraints import Array, Polyhedron
from samegrid.model.problem import Problem
from samegrid.model.rows import slack_at
from samegrid.model.state import State
from verify.certificate import CertificateRecord, StateStatement
from verify.policies.guard import ROUNDING_VIOLATION
from verify.report.axes import ChartAxis, polyline
from verify.report.charts import VISIBLE_WEIGHT
from verify.report.paths import predictor_range

_POINTS, _ENOUGH_STATES = 81, 8
_MOST_NAMED, _MOST_LINES, _MOST_LANES = 10, 50, 14
_LEFT, _RIGHT, _TOP, _BOTTOM, _LABEL_HEIGHT = 170, 790, 22, 262, 15


@dataclass(frozen=True)
class Line:
    asset: str
    points: str
    end: float
    label: float | None  # the height of its name, if it is among those named


@dataclass(frozen=True)
class Lane:
    row: str
    policy_spans: list[tuple[float, float]]
    certified: list[float]


@dataclass(frozen=True)
class Sweep:
    predictor: str
    start: float
    x: ChartAxis
    y: ChartAxis
    lines: list[Line]
    lanes: list[Lane]
    lanes_left_out: int
    audited: list[float]


@dataclass(frozen=True)
class Sweeps:
    charts: list[Sweep]
    refused: dict[str, str]  # why a predictor has no chart


@torch.no_grad()
def sweeps(certificate: CertificateRecord, problem: Problem, policy: AnyPolicy) -> Sweeps:
    charts, refused = [], {}
    for index, name in enumerate(problem.market.predictors):
        values = np.linspace(*_extent(problem, certificate.states, index), _POINTS)
        predictors = problem.start(_POINTS)
        predictors[:, index] = torch.from_numpy(values)
        state = State(problem, 0, predictors.clone())
        portfolio = kind_of(problem).portfolio.starting_at(state)
        try:
            action = portfolio.act(state, policy(*portfolio.policy_arguments(state)))
        except InputError as error:
            refused[name] = str(error)
            continue
        weights = action.weights.numpy()
        if np.isfinite(weights).all():
            slack = slack_at(problem, state.time, predictors, action.weights).numpy()
            charts.append(_sweep(problem, certificate.states, index, values, weights, slack))
        else:
            refused[name] = "its weights are not finite."
    return Sweeps(charts, refused)


def _extent(problem: Problem, states: list[StateStatement], index: int) -> tuple[float, float]:
    """The audited states' range; if they are too few, also that of simulated paths."""
    start = float(problem.market.start[index])
    seen = [start, *(state.predictors[index] for state in states)]
    if len(set(seen)) < _ENOUGH_STATES:
        seen += predictor_range(problem, index)
    ends = problem.start(2)
    ends[:, index] = ends.new_tensor([min(seen), max(seen)])
    low, high = problem.market.nearest_possible(ends)[:, index].tolist()
    return min(low, start), max(high, start)


def _sweep(
    problem: Problem,
    states: list[StateStatement],
    index: int,
    values: Array,
    weights: Array,
    slack: Array,
) -> Sweep:
    x = ChartAxis.covering(values.tolist(), _LEFT, _RIGHT, margin=0.0)
    y = ChartAxis.covering([0.0, float(weights.min()), float(weights.max()), 0.01], _BOTTOM, _TOP)
    audited = [x.at(state.predictors[index]) for state in states]
    lanes = _lanes(problem.constraints_at(0), slack, states, audited)
    return Sweep(
        predictor=problem.market.predictors[index],
        start=x.at(float(problem.market.start[index])),
        x=x,
        y=y,
        lines=_lines(list(problem.market.assets), values, weights, x, y),
        lanes=lanes[:_MOST_LANES],
        lanes_left_out=len(lanes[_MOST_LANES:]),
        audited=sorted(set(audited)),
    )


def _lines(
    assets: list[str], values: Array, weights: Array, x: ChartAxis, y: ChartAxis
) -> list[Line]:
    """The largest holdings first. An asset that is hardly held gets no name."""
    sizes = np.abs(weights).max(axis=0).round(4)
    drawn = np.argsort(-sizes, kind="stable")[:_MOST_LINES].tolist()
    named = [asset for asset in drawn[:_MOST_NAMED] if sizes[asset] >= VISIBLE_WEIGHT]
    ends = {asset: y.at(float(weights[-1, asset])) for asset in drawn}
    labels, above = {}, -math.inf
    for rank, asset in enumerate(sorted(named, key=ends.__getitem__)):
        lowest = _BOTTOM - _LABEL_HEIGHT * (len(named) - 1 - rank)
        labels[asset] = above = round(min(max(ends[asset], above + _LABEL_HEIGHT), lowest), 1)
    return [
        Line(
            assets[asset],
            polyline(x, y, zip(values.tolist(), weights[:, asset].tolist(), strict=True)),
            ends[asset],
            labels.get(asset),
        )
        for asset in drawn
    ]


def _lanes(
    constraints: Polyhedron, slack: Array, states: list[StateStatement], audited: list[float]
) -> list[Lane]:
    """Rows that span several assets come first, then those that the policy meets and leaves."""
    on_limit = slack <= ROUNDING_VIOLATION
    # Each point stands for the stretch of the axis that is nearest to it.
    edges = np.interp(np.arange(_POINTS + 1) - 0.5, (0, _POINTS - 1), (_LEFT, _RIGHT)).round(1)
    steady = on_limit.all(axis=0) | ~on_limit.any(axis=0)
    single = np.pad(np.count_nonzero(constraints.linear, axis=1) == 1, (0, len(constraints.norms)))
    lanes = []
    for row in np.lexsort((on_limit.sum(axis=0), steady, single)).tolist():
        name = constraints.names[row]
        runs = [list(run) for on, run in groupby(range(_POINTS), on_limit[:, row].item) if on]
        spans = [(float(edges[run[0]]), float(edges[run[-1] + 1])) for run in runs]
        certified = {
            position
            for position, state in zip(audited, states, strict=True)
            if state.faces[name].verdict == "binding"
        }
        if (spans or certified) and not constraints.fixed[row]:
            lanes.append(Lane(name, spans, sorted(certified)))
    return lanes
