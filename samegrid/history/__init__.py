"""Fit a market to a history of prices or returns, and write it as a problem file."""

from importlib import import_module
from typing import TYPE_CHECKING

from samegrid.history.request import FitRequest, Spelling

__all__ = ["Fit", "FitRequest", "Spelling", "fit", "fit_history"]

if TYPE_CHECKING:
    from samegrid.history.api import fit, fit_history
    from samegrid.history.fitting import Fit
else:
    # Resolved on first use, so that `samegrid --help` does not wait for pandas.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("samegrid.history.api"), name)

    def __dir__() -> list[str]:
        return __all__
