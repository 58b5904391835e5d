"""A state to audit, and the statement that says nothing about it.

Proof: docs/method.md, "Statements at one state".
"""

from dataclasses import dataclass

from torch import Tensor

from samegrid.model.constraints import FeasibleSet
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


def known_faces(limits: FeasibleSet) -> dict[str, Face]:
    """The verdicts that need no evidence. A row that is lifted at this date is slack."""
    return {
        name: Face("slack" if name in limits.lifted else "fixed" if fixed else "unresolved")
        for name, fixed in zip(limits.names, limits.fixed, strict=True)
    }


def withheld_states(problem: Problem, visits: list[Visit], reason: str) -> list[StateStatement]:
    """These states, with nothing said about them."""
    return [
        StateStatement(
            step=visit.step,
            predictors=visit.predictors.tolist(),
            optimal_weights={asset: [None, None] for asset in problem.market.assets},
            faces=known_faces(problem.constraints_at(visit.step)),
            included=[],
            residual_upper=None,
            continuation=Bracket(None, None),
            withheld=reason,
        )
        for visit in visits
    ]
