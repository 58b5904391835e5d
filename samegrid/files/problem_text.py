"""The pieces of a problem file that is written for a person to edit."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import yaml

from samegrid.files.remarks import Remarks, printable

CONSTRAINTS = """
# Not estimated: replace these with your mandate.
constraints:
  min_weight: 0.0   # long only
  max_total: 1.0    # no borrowing; the rest is cash
"""


def investor(steps_a_year: int = 12) -> str:
    return f"""
# Not estimated: set these to your own.
horizon: 3.0        # years
steps: {3 * steps_a_year:<12} # rebalancing dates; {steps_a_year} a year
risk_aversion: 5.0  # 1 or more; higher is more cautious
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


def flow_yaml(content: Any, places: int) -> str:
    """Block YAML with the innermost lists on one line, and figures as ``figure`` writes them."""

    class Dumper(yaml.SafeDumper):
        def ignore_aliases(self, data: Any) -> bool:
            return True

    Dumper.add_representer(
        float, lambda own, x: own.represent_scalar("tag:yaml.org,2002:float", figure(x, places))
    )
    return yaml.dump(
        content,
        None,
        Dumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
        width=98,
    ).rstrip()


def figure(value: float, places: int) -> str:
    """Never in exponent form, which some YAML readers take for text; small values keep digits."""
    if abs(value) >= 0.01:
        return np.format_float_positional(value, places, trim="0")
    return np.format_float_positional(value + 0.0, places - 1, fractional=False, trim="0")


def figures(values: Iterable[float], places: int) -> str:
    return f"[{', '.join(figure(value, places) for value in values)}]"
