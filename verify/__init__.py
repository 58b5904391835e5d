"""Frozen checkpoints in, a certificate out. The names in ``__all__`` are the public surface."""

from typing import TYPE_CHECKING

from samegrid.exports import lazy_exports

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
    from verify.kinds.frictionless.planner import paths_for_face, paths_for_radius
    from verify.notebook.api import certify
    from verify.notebook.certificate import Certificate
    from verify.settings import Settings, Tolerance, VarianceBounds
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "Certificate": "notebook.certificate",
            "Settings": "settings",
            "Tolerance": "settings",
            "VarianceBounds": "settings",
            "certify": "notebook.api",
            "paths_for_face": "kinds.frictionless.planner",
            "paths_for_radius": "kinds.frictionless.planner",
        },
    )
