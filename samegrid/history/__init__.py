"""Fit a market to a history of prices or returns, and write it as a problem file."""

from typing import TYPE_CHECKING

from lazy_loader import attach

__all__ = ["Fit", "FitRequest", "Spelling", "fit", "fit_history"]

if TYPE_CHECKING:
    from samegrid.history.api import fit, fit_history
    from samegrid.history.fitting import Fit
    from samegrid.history.request import FitRequest, Spelling
else:  # on first use, so that `--help` does not wait for pandas
    __getattr__, __dir__, _ = attach(
        __name__,
        submod_attrs={
            "api": ["fit", "fit_history"],
            "fitting": ["Fit"],
            "request": ["FitRequest", "Spelling"],
        },
    )
