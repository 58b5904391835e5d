"""The fitted market as a commented problem file, and as a summary for the terminal."""

import textwrap
from typing import Any

import numpy as np
import yaml

from samegrid.files.problem_text import (
    CONSTRAINTS,
    figure,
    figures,
    investor,
    opening_comment,
    quoted,
)
from samegrid.files.remarks import Remarks, printable
from samegrid.history.fitted_rate import fitted_rate
from samegrid.history.regression import Estimates, EstimateWithError
from samegrid.history.sample import Sample
from samegrid.model.estimation import estimation_record


def problem_text(
    sample: Sample,
    found: Estimates,
    remarks: Remarks,
    shrunk: bool,
    more: dict[str, Any],
    digits: int,
) -> str:
    """Rates, premia and volatilities are annual decimals, given to ``digits`` places or more.

    ``more`` is added to the estimation record.
    """
    count, rate = len(sample.assets), fitted_rate(sample, found)

    def entry(
        key: str, estimate: EstimateWithError, at: object = ..., indent: str = "      "
    ) -> str:
        value, error = estimate.value[at], estimate.error[at]  # type: ignore[call-overload]
        if np.ndim(value):
            errors = figures(error, 4)
            return f"{indent}{key}: {figures(value, digits)}\n{indent}# standard errors: {errors}"
        return f"{indent}{key}: {figure(value, digits)}  # standard error {figure(error, 4)}"

    def matrix(key: str, part: slice) -> list[str]:
        periods = len(sample.labels)
        return [
            f"  {key}:  # standard errors: (1 - correlation^2) / sqrt({periods})",
            *(f"    - {figures(row, digits)}" for row in found.correlation.value[part, part]),
        ]

    method = "least squares, then shrinkage," if shrunk else "least squares"
    opening = [
        f"Fitted by samegrid fit: {method} on {sample.description}.",
        "Figures are annual decimals. A certificate does not cover their errors.",
    ]
    lines = [
        *opening_comment(opening, remarks),
        investor(),
        "market:",
        f"  rate: {figure(rate.level, digits)}",
        f"  assets: [{', '.join(map(quoted, sample.assets))}]",
        entry("premium", found.premium, indent="  "),
        entry("volatility", found.volatility, indent="  "),
    ]
    if count > 1:
        lines += matrix("correlation", slice(count))
    if sample.predictors:
        lines.append("  predictors:")
    for index, predictor in enumerate(sample.predictors):
        start = figure(sample.current[-1, index], digits)
        lines += [
            f"    - name: {quoted(predictor.name)}  # {printable(predictor.expression)}",
            entry("mean", found.mean, index),
            f"      start: {start}  # as of {sample.labels[-1]}",
            entry("mean_reversion", found.mean_reversion, index),
            entry("volatility", found.predictor_volatility, index),
            entry("correlation", found.correlation, (count + index, slice(count))),
            entry("slope", found.slope, index),
        ]
        if predictor.name in rate.slopes:
            lines.append(f"      rate_slope: {figure(rate.slopes[predictor.name], digits)}")
    if len(sample.predictors) > 1:
        lines += matrix("predictor_correlation", slice(count, None))
    return "\n".join([*lines, CONSTRAINTS.rstrip(), _estimation(sample, remarks, shrunk, more), ""])


def summary_text(sample: Sample, found: Estimates, remarks: Remarks) -> str:
    names = [printable(name) for name in sample.assets]
    width = max(len("asset"), *map(len, names))
    lines = [
        *map(printable, remarks.notes),
        "",
        f"Sample: {sample.description}. Annual figures, with standard errors in brackets.",
        f"Rate: {fitted_rate(sample, found)}",
        f"{'asset':{width}}  {'premium':>17}  {'volatility':>17}",
    ]
    for index, name in enumerate(names):
        cells = (
            f"{estimate.value[index]:.2%} ({estimate.error[index]:.2%})"
            for estimate in (found.premium, found.volatility)
        )
        lines.append(f"{name:{width}}  " + "  ".join(f"{cell:>17}" for cell in cells))
    return "\n".join(lines + predictor_lines(sample, found))


def predictor_lines(sample: Sample, found: Estimates) -> list[str]:
    lines = []
    for index, predictor in enumerate(sample.predictors):
        mean, speed = found.mean, found.mean_reversion
        lines.append(
            f"Predictor {printable(predictor.name)}: start {sample.current[-1, index]:.4g}, "
            f"mean {mean.value[index]:.4g} ({mean.error[index]:.2g}), "
            f"mean reversion {speed.value[index]:.3g} ({speed.error[index]:.2g})"
        )
    return lines


def checksums_text(checksums: str) -> str:
    """The last key of the estimation record, which ends the problem file."""
    lines = textwrap.fill(checksums, 100, initial_indent="    ", subsequent_indent="    ")
    return f"  # These tell the estimates from figures that you change.\n  checksums:\n{lines}\n"


def _estimation(sample: Sample, remarks: Remarks, shrunk: bool, more: dict[str, Any]) -> str:
    record = estimation_record(
        len(sample.labels),
        sample.per_year,
        [predictor.name for predictor in sample.predictors],
        sample.lagged,
        source=sample.source,
        sample=sample.span,
        warnings=remarks.warnings,
        shrunk=shrunk,
    )
    text = yaml.safe_dump(
        record | more, sort_keys=False, allow_unicode=True, default_flow_style=None, width=98
    )
    return (
        "\n# How the market was estimated. `samegrid stress` draws plausible markets from it.\n"
        f"estimation:\n{textwrap.indent(text, '  ')}"
    ).rstrip()
