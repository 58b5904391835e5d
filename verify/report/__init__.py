"""A certificate as one self-contained page."""

from verify.report.page import render_report

__all__ = ["render_report"]
