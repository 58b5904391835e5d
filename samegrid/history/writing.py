"""The fitted market as a commented problem file, and as a summary for the terminal."""

import textwrap
from collections.abc import Iterable

import numpy as np
import yaml

from samegrid.history.regression import Estimate, Estimates
from samegrid.history.request import Remarks
from samegrid.history.sample import Sample

_INVESTOR = """
# Not estimated: set these to your own.
horizon: 3.0        # years
steps: 36           # rebalancing dates; monthly over three years
risk_aversion: 5.0  # above 1; higher is more cautious
"""
_CONSTRAINTS = """
# Not estimated: replace these with your mandate.
constraints:
  min_weight: 0.0   # long only
  max_total: 1.0    # no borrowing; the rest is cash
"""


def problem_text(sample: Sample, found: Estimates, remarks: Remarks, digits: int) -> str:
    """Rates, premia and volatilities are annual decimals, given to ``digits`` places or more."""
    count = len(sample.assets)

    def listed(values: Iterable[float], places: int = digits) -> str:
        return f"[{', '.join(_figure(value, places) for value in values)}]"

    def entry(key: str, estimate: Estimate, at: object = ..., indent: str = "      ") -> str:
        value, error = estimate.value[at], estimate.error[at]  # type: ignore[call-overload]
        if np.ndim(value):
            errors = listed(error, 4)
            return f"{indent}{key}: {listed(value)}\n{indent}# standard errors: {errors}"
        return f"{indent}{key}: {_figure(value, digits)}  # standard error {_figure(error, 4)}"

    def matrix(key: str, part: slice) -> list[str]:
        periods = len(sample.labels)
        return [
            f"  {key}:  # standard errors: (1 - correlation^2) / sqrt({periods})",
            *(f"    - {listed(row)}" for row in found.correlation.value[part, part]),
        ]

    lines = [
        *_comment(f"Fitted by samegrid fit: least squares on {sample.description}."),
        *_comment("Figures are annual decimals. A certificate does not cover their errors."),
        *(line for note in remarks.notes for line in _comment(note)),
        *(line for warning in remarks.warnings for line in _comment(f"Warning: {warning}")),
        _INVESTOR,
        "market:",
        f"  rate: {_figure(found.rate, digits)}",
        f"  assets: [{', '.join(map(_quoted, sample.assets))}]",
        entry("premium", found.premium, indent="  "),
        entry("volatility", found.volatility, indent="  "),
    ]
    if count > 1:
        lines += matrix("correlation", slice(count))
    if sample.predictors:
        lines.append("  predictors:")
    for index, predictor in enumerate(sample.predictors):
        start = _figure(sample.current[-1, index], digits)
        lines += [
            f"    - name: {_quoted(predictor.name)}  # {printable(predictor.expression)}",
            entry("mean", found.mean, index),
            f"      start: {start}  # as of {sample.labels[-1]}",
            entry("mean_reversion", found.mean_reversion, index),
            entry("volatility", found.predictor_volatility, index),
            entry("correlation", found.correlation, (count + index, slice(count))),
            entry("slope", found.slope, index),
        ]
    if len(sample.predictors) > 1:
        lines += matrix("predictor_correlation", slice(count, None))
    return "\n".join([*lines, _CONSTRAINTS])


def summary_text(sample: Sample, found: Estimates, remarks: Remarks) -> str:
    names = [printable(name) for name in sample.assets]
    width = max(len("asset"), *map(len, names))
    lines = [
        *map(printable, remarks.notes),
        "",
        f"Sample: {sample.description}. Annual figures, with standard errors in brackets.",
        f"Rate: {found.rate:.2%}",
        f"{'asset':{width}}  {'premium':>17}  {'volatility':>17}",
    ]
    for index, name in enumerate(names):
        cells = (
            f"{estimate.value[index]:.2%} ({estimate.error[index]:.2%})"
            for estimate in (found.premium, found.volatility)
        )
        lines.append(f"{name:{width}}  " + "  ".join(f"{cell:>17}" for cell in cells))
    for index, predictor in enumerate(sample.predictors):
        mean, speed = found.mean, found.mean_reversion
        lines.append(
            f"Predictor {printable(predictor.name)}: start {sample.current[-1, index]:.4g}, "
            f"mean {mean.value[index]:.4g} ({mean.error[index]:.2g}), "
            f"mean reversion {speed.value[index]:.3g} ({speed.error[index]:.2g})"
        )
    return "\n".join(lines)


def printable(text: str) -> str:
    """Without the line breaks and control characters that could end a comment."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(
        printable(text), 100, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False
    )


def _quoted(name: str) -> str:
    return yaml.safe_dump(name, default_style='"', allow_unicode=True, width=10**6).strip()


def _figure(value: float, places: int) -> str:
    """Never in exponent form, which some YAML readers take for text; small values keep digits."""
    if abs(value) >= 0.01:
        return np.format_float_positional(value, places, trim="0")
    return np.format_float_positional(value + 0.0, places - 1, fractional=False, trim="0")
