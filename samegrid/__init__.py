"""What training and verification share. The names in ``__all__`` are the public surface."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Resolved on first use, so that `samegrid --help` and input checks do not wait for torch.
_HOMES = {
    "Coefficients": "model.market",
    "Failure": "errors",
    "InputError": "errors",
    "Market": "model.market",
    "Polyhedron": "model.constraints",
    "Problem": "model.problem",
    "load_policy": "runs.policy",
    "load_problem": "model.problem",
}
__all__ = [
    "Coefficients",
    "Failure",
    "InputError",
    "Market",
    "Polyhedron",
    "Problem",
    "load_policy",
    "load_problem",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'samegrid' has no attribute {name!r}")
    return getattr(import_module(f"samegrid.{_HOMES[name]}"), name)
