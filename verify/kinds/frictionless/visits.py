"""Which states to audit: the start, then one real-world path for each stratum of dates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.engine.banks import Bank
from samegrid.engine.real_world import real_wealth
from samegrid.model.problem import Problem
from verify.certificate import Bracket, Face, State
from verify.core.passes import Audit


@dataclass(frozen=True)
class Visit:
    index: int  # which continuations it gets
    step: int
    predictors: Tensor  # (d,), on the CPU
    log_wealth: float = 0.0


def draw_visits(audit: Audit) -> list[Visit]:
    """In order of date. Apart from the first, a visit's date is uniform within its stratum."""
    problem, drawn = audit.dual.problem, audit.settings.states - 1
    visits = [Visit(0, 0, problem.start(1)[0])]
    if drawn < 1:
        return visits[: audit.settings.states]
    shocks = audit.shocks(Bank.STATES, drawn)
    uniforms, _ = shocks.stream(0, 0)
    steps = ((torch.arange(drawn) + uniforms.cpu()) * (problem.steps / drawn)).long()
    before = torch.zeros(drawn, dtype=torch.float64)
    for state, after in real_wealth(problem, audit.policy, shocks):
        for path in (steps.clamp(max=problem.steps - 1) == state.step).nonzero()[:, 0].tolist():
            visits.append(
                Visit(1 + path, state.step, state.predictors[path].cpu(), float(before[path]))
            )
        before = after
    return visits


def withheld_states(problem: Problem, visits: list[Visit], reason: str) -> list[State]:
    """These states, with nothing said about them."""
    rows = list(zip(problem.constraints.names, problem.constraints.fixed, strict=True))
    return [
        State(
            step=visit.step,
            predictors=visit.predictors.tolist(),
            optimal_weights={asset: [None, None] for asset in problem.market.assets},
            faces={row: Face("fixed" if fixed else "unresolved") for row, fixed in rows},
            included=[],
            residual_upper=None,
            continuation=Bracket(None, None),
            withheld=reason,
        )
        for visit in visits
    ]
