"""``fit --resample``: the history's own rows as a table of scenarios."""

from dataclasses import replace

import numpy as np

from samegrid.errors import InputError
from samegrid.files.problem_text import (
    CONSTRAINTS,
    figure,
    figures,
    investor,
    opening_comment,
    quoted,
)
from samegrid.files.remarks import Remarks, counted, listing, printable
from samegrid.history.sample import Sample
from samegrid.model.scenario_file import MAX_FIGURES, MAX_SCENARIOS, scenario_covariance


def without_predictors(sample: Sample) -> Sample:
    return replace(
        sample, predictors=[], lagged=sample.lagged[:, :0], current=sample.current[:, :0]
    )


def resample(sample: Sample, remarks: Remarks) -> tuple[str, str]:
    """The problem file, and its summary."""
    if sample.predictors:
        raise InputError(
            "--resample draws each row with equal chance whatever came before, so it has no use "
            f"for {listing([predictor.name for predictor in sample.predictors])}. Leave out "
            "--predictor and --moving-rate, or use --regimes."
        )
    periods, assets = sample.excess_returns.shape
    if periods > (most := min(MAX_SCENARIOS, MAX_FIGURES // assets)):
        raise InputError(
            f"--resample writes at most {most:,} rows of {counted(assets, 'asset')}, and the "
            f"history has {counted(periods, sample.every)}. Choose a longer period with --every."
        )
    opening = [
        f"Written by samegrid fit: the returns of {sample.description}, as scenarios.",
        f"A row holds one {sample.every}'s log returns over cash. Each step draws one with equal "
        f"chance, so a step must be a {sample.every} long; for another, fit again with --every. "
        "Nothing worse than the worst row can happen here, and bad rows do not come in runs.",
    ]
    rows = zip(sample.excess_returns, sample.labels, strict=True)
    lines = [
        *opening_comment(opening, remarks),
        investor(sample.per_year),
        "market:",
        f"  rate: {figure(sample.rate, 6)}",
        f"  assets: [{', '.join(map(quoted, sample.assets))}]",
        f"  scenario_years: {figure(1 / sample.per_year, 10)}",
        "  scenarios:",
        *(f"    - {figures(row, 8)}  # {label}" for row, label in rows),
        CONSTRAINTS,
    ]
    return "\n".join(lines), _summary(sample, remarks)


def _summary(sample: Sample, remarks: Remarks) -> str:
    names, rows = [printable(name) for name in sample.assets], sample.excess_returns
    width = max(len("asset"), *map(len, names))
    premium = np.log(np.exp(rows).mean(axis=0)) * sample.per_year
    volatility = np.sqrt(scenario_covariance(rows, 1 / sample.per_year).diagonal())
    lines = [
        *map(printable, remarks.notes),
        "",
        f"Scenarios: {sample.description}. A step of the problem is one {sample.every}.",
        f"Rate: {sample.rate:.2%}",
        f"{'asset':{width}}  {'premium':>10}  {'volatility':>10}  worst {sample.every} over cash",
    ]
    for index, (name, worst) in enumerate(zip(names, rows.argmin(axis=0), strict=True)):
        lines.append(
            f"{name:{width}}  {premium[index]:10.2%}  {volatility[index]:10.2%}  "
            f"{np.expm1(rows[worst, index]):.1%} in {sample.labels[worst]}"
        )
    return "\n".join(lines)
