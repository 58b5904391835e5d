"""The pieces of a problem file that is written for a person to edit."""

import textwrap
from collections.abc import Iterable

import numpy as np
import yaml

from samegrid.files.remarks import Remarks, printable

INVESTOR = """
# Not estimated: set these to your own.
horizon: 3.0        # years
steps: 36           # rebalancing dates; monthly over three years
risk_aversion: 5.0  # 1 or more; higher is more cautious
"""
CONSTRAINTS = """
# Not estimated: replace these with your mandate.
constraints:
  min_weight: 0.0   # long only
  max_total: 1.0    # no borrowing; the rest is cash
"""


def opening_comment(sentences: Iterable[str], remarks: Remarks) -> list[str]:
    warnings = (f"Warning: {warning}" for warning in remarks.warnings)
    return [line for text in (*sentences, *remarks.notes, *warnings) for line in _comment(text)]


def _comment(text: str) -> list[str]:
    return textwrap.wrap(
        printable(text), 100, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False
    )


def quoted(name: str) -> str:
    return yaml.safe_dump(name, default_style='"', allow_unicode=True, width=10**6).strip()


def figure(value: float, places: int) -> str:
    """Never in exponent form, which some YAML readers take for text; small values keep digits."""
    if abs(value) >= 0.01:
        return np.format_float_positional(value, places, trim="0")
    return np.format_float_positional(value + 0.0, places - 1, fractional=False, trim="0")


def figures(values: Iterable[float], places: int) -> str:
    return f"[{', '.join(figure(value, places) for value in values)}]"
