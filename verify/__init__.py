"""Frozen checkpoints in, a certificate out. The names in ``__all__`` are the public surface."""

from typing import TYPE_CHECKING

from lazy_loader import attach

__all__ = [
    "Certificate",
    "Settings",
    "Tolerance",
    "VarianceBounds",
    "certify",
    "paths_for_face",
    "paths_for_radius",
]

if TYPE_CHECKING:
    from verify.notebook.api import certify
    from verify.notebook.certificate import Certificate
    from verify.planner import paths_for_face, paths_for_radius
    from verify.settings import Settings, Tolerance, VarianceBounds
else:  # on first use, so that `--help` and refusals do not wait for torch
    __getattr__, __dir__, _ = attach(
        __name__,
        submod_attrs={
            "planner": ["paths_for_face", "paths_for_radius"],
            "notebook.api": ["certify"],
            "notebook.certificate": ["Certificate"],
            "settings": ["Settings", "Tolerance", "VarianceBounds"],
        },
    )
