"""Frozen checkpoints in, a certificate out. The names in ``__all__`` are the public surface."""

from importlib import import_module
from typing import Any

# Resolved on first use, so that settings can be checked without waiting for torch.
_HOMES = {
    "Certificate": "certificate",
    "Settings": "settings",
    "Tolerance": "settings",
    "VarianceBounds": "settings",
    "certify": "audit",
    "paths_for_face": "horizon.planner",
    "paths_for_radius": "horizon.planner",
}
__all__ = [
    "Certificate",
    "Settings",
    "Tolerance",
    "VarianceBounds",
    "certify",
    "paths_for_face",
    "paths_for_radius",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'verify' has no attribute {name!r}")
    return getattr(import_module(f"verify.{_HOMES[name]}"), name)
