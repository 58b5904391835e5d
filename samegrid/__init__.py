"""What training and verification share. The names in ``__all__`` are the public surface."""

from typing import TYPE_CHECKING

from lazy_loader import attach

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
    "project",
    "read_holdings",
]

if TYPE_CHECKING:
    from samegrid.errors import Failure, InputError
    from samegrid.history.api import fit
    from samegrid.model.constraints import Polyhedron
    from samegrid.model.market import Coefficients, Market
    from samegrid.model.position_files import read_holdings
    from samegrid.model.problem import Problem, load_problem
    from samegrid.qp.projection import project
    from samegrid.runs.frozen import FrozenRun, load_run
    from samegrid.runs.policy import load_policy
else:  # on first use, so that `--help` and refusals do not wait for torch
    __getattr__, __dir__, _ = attach(
        __name__,
        submod_attrs={
            "errors": ["Failure", "InputError"],
            "history.api": ["fit"],
            "model.constraints": ["Polyhedron"],
            "model.market": ["Coefficients", "Market"],
            "model.position_files": ["read_holdings"],
            "model.problem": ["Problem", "load_problem"],
            "qp.projection": ["project"],
            "runs.frozen": ["FrozenRun", "load_run"],
            "runs.policy": ["load_policy"],
        },
    )
