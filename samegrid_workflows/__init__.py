"""The jobs that train and verify together. The names in ``__all__`` are the public surface."""

from typing import TYPE_CHECKING

from samegrid.exports import lazy_exports

__all__ = [
    "stress",
    "study",
]

if TYPE_CHECKING:
    from samegrid_workflows.stress_test.job import stress
    from samegrid_workflows.studies.job import study
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "stress": "stress_test.job",
            "study": "studies.job",
        },
    )
