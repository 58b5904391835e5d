"""Fit a market to a history of prices or returns, and write it as a problem file."""

from samegrid.history.fitting import Fit, fit_history
from samegrid.history.request import FitRequest, Spelling

__all__ = ["Fit", "FitRequest", "Spelling", "fit_history"]
