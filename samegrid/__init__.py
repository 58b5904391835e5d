"""What training and verification share. The names in ``__all__`` are the public surface."""

from typing import TYPE_CHECKING

from samegrid.exports import lazy_exports

__version__ = "0.1.0"
__all__ = [
    "Coefficients",
    "Failure",
    "FrozenRun",
    "InputError",
    "Market",
    "Polyhedron",
    "Problem",
    "fit",
    "load_policy",
    "load_problem",
    "load_run",
]

if TYPE_CHECKING:
    from samegrid.errors import Failure, InputError
    from samegrid.history.api import fit
    from samegrid.model.constraints import Polyhedron
    from samegrid.model.market import Coefficients, Market
    from samegrid.model.problem import Problem, load_problem
    from samegrid.runs.frozen import FrozenRun, load_run
    from samegrid.runs.policy import load_policy
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "Coefficients": "model.market",
            "Failure": "errors",
            "FrozenRun": "runs.frozen",
            "InputError": "errors",
            "Market": "model.market",
            "Polyhedron": "model.constraints",
            "Problem": "model.problem",
            "fit": "history.api",
            "load_policy": "runs.policy",
            "load_problem": "model.problem",
            "load_run": "runs.frozen",
        },
    )
