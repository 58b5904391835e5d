"""The terminal mismatch ``m = log H + γ log X`` as a function of the dual's parameters."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.engine.walk import Step
from samegrid.kinds.frictionless.hedge import HedgeDual
from samegrid.kinds.frictionless.step import FrictionlessStep
from samegrid.model.market import apply, dot
from samegrid.model.state import Position


class Trace(NamedTuple):
    """What m needs of a walk, (dates, paths, ·). Nothing here has the assets' dimension."""

    time: Tensor
    predictors: Tensor
    innovation: Tensor  # δ∥
    centred: Tensor  # δ∥ less its mean under the companion's law
    orthogonal: Tensor  # w
    static_growth: Tensor  # r + π̂·b - γ/2 π̂ᵀΣπ̂
    cross_exposure: Tensor  # Cπ̂

    @classmethod
    def of(cls, steps: Iterable[Step[FrictionlessStep, Position]]) -> "Trace":
        rows = []
        for step in steps:
            state, dual, now = step.state, step.dual, step.state.coefficients
            centred = dual.shocks.traded - dual.shift.traded
            rows.append(
                cls(
                    state.time,
                    state.predictors,
                    dual.traded_innovation,
                    math.sqrt(state.problem.step_length) * apply(now.traded, centred),
                    dual.shocks.untraded,
                    dual.companion.static_growth(now, state.problem.risk_aversion),
                    apply(now.traded, dual.companion.exposure),
                )
            )
        return cls(*(torch.stack(column) for column in zip(*rows, strict=True)))

    def split(self, paths: int) -> list["Trace"]:
        parts = zip(*(column.split(paths, dim=1) for column in self), strict=True)
        return [Trace(*columns) for columns in parts]


def mismatch(dual: HedgeDual, trace: Trace) -> tuple[Tensor, Tensor]:
    """m under the companion policy, and its quadratic noise, in one differentiable pass.

    One step of m is ``v·δ∥ + h [(γ-1)(r + QP value) - ½|L∥ᵀv|²] + log Λ``. By the envelope
    theorem the QP's weights can be held fixed: no derivative passes through it, and weights from
    slightly earlier parameters err only to second order. The noise is ``½ δᵀSδ`` less its mean,
    for the centred innovation: what narrowing will follow, or else a floor that no v can lower.
    """
    h, power = dual.problem.step_length, dual.problem.utility.weight_power
    flat = Trace(*(column.flatten(0, 1) for column in trace))
    coefficients = dual.problem.market.coefficients(flat.time, flat.predictors)
    spanned = coefficients.traded @ coefficients.traded.mT
    hedge, curvature, tilt = dual.fields(flat.time, flat.predictors, coefficients)
    value = flat.static_growth + dot(hedge, flat.cross_exposure)
    steps = (
        dot(hedge, flat.innovation)
        + h * (-power * value - 0.5 * dot(hedge, apply(spanned, hedge)))
        + tilt.log_density(flat.innovation, flat.orthogonal)
    )
    squares = dot(flat.centred, apply(curvature, flat.centred))
    noise = 0.5 * (squares - h * (curvature * spanned).sum((1, 2)))
    return steps.view_as(trace.time).sum(0), noise.view_as(trace.time).sum(0)
