"""The one place where a problem's kind is chosen.

Proof: docs/kinds.md, "What the engine asks of a dual".
"""

from samegrid.engine.protocols import Kind
from samegrid.errors import InputError
from samegrid.kinds.costs.step import COSTS
from samegrid.kinds.frictionless.step import FRICTIONLESS
from samegrid.model.problem import Problem


def kind_of(problem: Problem) -> Kind:
    if problem.life is not None:
        raise InputError("a problem with cash_flows or spending cannot be trained yet.")
    return FRICTIONLESS if problem.costs is None else COSTS
