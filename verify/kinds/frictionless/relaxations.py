"""First actions that break one row, or one group of rows. They are chosen before the test.

Proof: docs/method.md, "Binding".
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from samegrid.model.market import dot
from samegrid.model.rows import SLACK_ROUNDING
from samegrid.networks.hedge_program import HedgeProgram
from verify.kinds.frictionless.geometry import TOUCHING
from verify.kinds.frictionless.restart import Restart
from verify.settings import Settings

# In units of weight.
_SMALLEST, _LARGEST = 1e-3, 0.25
_MOVED = 1e-10


@dataclass(frozen=True)
class Relaxed:
    """If ``action`` beats the optimum, at least one of ``rows`` binds."""

    rows: tuple[int, ...]
    action: Tensor
    excess: float  # over the first row's limit


def relaxed_actions(restart: Restart, program: HedgeProgram, settings: Settings) -> list[Relaxed]:
    """Candidates for the rows that the companion touches."""
    constraints, geometry = program.limits, restart.geometry
    touched = np.flatnonzero((geometry.slack <= TOUCHING) & ~constraints.fixed)
    singles: list[tuple[int, ...]] = [(int(row),) for row in touched]
    if settings.faces == "paired":
        groups = [group for group in singles for _ in settings.relaxations]
        sizes = [
            size / constraints.row_scales[row] for row in touched for size in settings.relaxations
        ]
        return _solve(restart, program, groups, sizes)

    probes = _solve(restart, program, singles, [_SMALLEST] * len(singles))
    # At a degenerate vertex some rows block each other, and only gain if relaxed together.
    movable = [probe.rows[0] for probe in probes]
    held = geometry.held(movable)
    stuck = geometry.same_halfspaces(sorted(set(touched.tolist()) - set(movable)), held)
    probes += _solve(restart, program, stuck, [_SMALLEST] * len(stuck))
    if not probes:
        return []
    # The gain grows like ε and its cost like ε², so the best ε is near the root of the residual.
    moves = torch.stack([probe.action for probe in probes]) - restart.companion
    costs = dot(moves @ program.hessian(restart.coefficients), moves).tolist()
    room = 3 * restart.calibration.relative_residual / program.problem.step_length
    sizes = [min(_LARGEST, _SMALLEST * max(1.0, math.sqrt(room / cost))) for cost in costs]
    return _solve(restart, program, [probe.rows for probe in probes], sizes)


def _solve(
    restart: Restart, program: HedgeProgram, groups: list[tuple[int, ...]], sizes: list[float]
) -> list[Relaxed]:
    """Keep the solutions that use their relaxation and are seen to meet every other row."""
    if not groups:
        return []
    constraints, output, path = (
        program.limits,
        restart.first.dual.output,
        restart.paths.start,
    )
    relaxation = np.zeros((len(groups), len(constraints.names)))
    for entry, group, size in zip(relaxation, groups, sizes, strict=True):
        entry[list(group)] = size
    device = restart.companion.device
    actions = (
        program.solver(device)
        .solve(
            program.hessian(restart.coefficients),
            program.linear(restart.coefficients, output.hedge[path][None]).expand(len(groups), -1),
            output.companion.active[path].expand(len(groups), -1),
            torch.tensor(relaxation * constraints.row_scales, device=device),
        )
        .weights
    )
    scaled = (
        -restart.first.dual.prices.rows.slack(actions, restart.coefficients.loadings).cpu().numpy()
    )
    excess = scaled * constraints.row_scales
    usable = np.where(relaxation > 0, 0.0, scaled).max(axis=1) <= SLACK_ROUNDING
    return [
        Relaxed(group, actions[index], float(excess[index, group[0]]))
        for index, group in enumerate(groups)
        if usable[index] and scaled[index, group[0]] > _MOVED
    ]
