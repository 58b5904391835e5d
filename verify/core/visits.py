"""A state to audit, and the statement that says nothing about it.

Proof: docs/method.md, "Statements at one state".
"""

from dataclasses import dataclass

from torch import Tensor

from samegrid.model.problem import Problem
from verify.certificate import Bracket, Face, StateStatement


@dataclass(frozen=True)
class Visit:
    index: int  # which continuations it gets
    step: int
    predictors: Tensor  # (d,), on the CPU
    log_wealth: float = 0.0

    @classmethod
    def today(cls, problem: Problem) -> "Visit":
        return cls(0, 0, problem.start(1)[0])


def withheld_states(problem: Problem, visits: list[Visit], reason: str) -> list[StateStatement]:
    """These states, with nothing said about them."""
    rows = list(zip(problem.constraints.names, problem.constraints.fixed, strict=True))
    return [
        StateStatement(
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
