"""From an aligned sample to a checked problem file."""

import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from samegrid.assumptions.market import AssumedMarket
from samegrid.errors import InputError
from samegrid.files.plain_yaml import parse_document
from samegrid.files.remarks import Remarks, printable
from samegrid.history.blending import blend
from samegrid.history.diagnostics import model_tests
from samegrid.history.fitted_rate import fitted_rate, remark_on_real_cash
from samegrid.history.method import FitMethod
from samegrid.history.plausibility import check_estimable, warn_of_odd_estimates
from samegrid.history.predictability import rejected_forecasts, slope_lines
from samegrid.history.regression import Estimates, EstimateWithError, least_squares
from samegrid.history.resampling import resample
from samegrid.history.restrictions import stated_limits
from samegrid.history.sample import Sample, check_length
from samegrid.history.shrinkage import shrink_estimates
from samegrid.history.writing import checksums_text, problem_text, summary_text
from samegrid.model.mixture_file import MAX_MIXTURE_ASSETS
from samegrid.model.problem_file import check_problem
from samegrid.model.slope_limits import SlopeLimits

FAILED_TEST = "the history shows "  # how the warning of a failed test of the model starts


@dataclass(frozen=True)
class Fit:
    """A fitted market.

    ``text`` is the problem file, and ``summary`` the same in brief for a terminal.
    """

    text: str
    summary: str
    warnings: list[str]

    @property
    def document(self) -> dict[str, Any]:
        """The problem file as checked primitives."""
        return check_problem(parse_document(self.text, "the fitted problem")).document

    def save(self, path: str | Path) -> None:
        """Write the problem file, unless ``path`` exists."""
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            with Path(path).open("x", encoding="utf-8") as file:
                file.write(self.text)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}. Change --out.") from None


def fit_sample(
    sample: Sample, method: FitMethod | bool = False, reading: Remarks | None = None
) -> Fit:
    """Estimate a market from these rows and nothing else, and check that it can be run.

    A plain ``True`` for ``method`` asks for shrinkage.
    ``reading`` is what was said while the files were read; it opens the problem file.
    """
    method = method if isinstance(method, FitMethod) else FitMethod(shrink=method)
    remarks, shrink = copy.deepcopy(reading or Remarks()), method.shrink
    sample = sample.rows(sample.complete)
    check_length(sample, shrink)
    check_estimable(sample, shrink)
    stated = stated_limits(sample, method, remarks)
    limits = SlopeLimits.stated(stated, [p.name for p in sample.predictors], sample.assets)
    found = _estimates(sample, shrink, limits, remarks)
    warn_of_odd_estimates(sample, found, shrink, remarks)
    if sample.real:
        remark_on_real_cash(fitted_rate(sample, found), remarks)
    if method.regimes or method.resample:
        return _mixture_fit(sample, found, method, remarks, slope_lines(sample, found, limits))
    record: dict[str, Any] = {"slopes": stated} if stated else {}
    if method.blends:
        found, views = _blended(sample, found, limits, method, remarks)
        record |= views
    tests = model_tests(sample, method.gaussian_flags)
    failed = [test.finding for test in tests if test.finding] + rejected_forecasts(sample, limits)
    record |= {"failed_tests": failed} if failed else {}
    verdicts = (f"{test.name}: {'FAILED' if test.finding else 'passed'}" for test in tests)
    remarks.note(f"Tests of the model, for {'; '.join(verdicts)}.")
    summary = "\n".join([summary_text(sample, found, remarks), *slope_lines(sample, found, limits)])
    warnings = [*remarks.warnings, *(FAILED_TEST + finding for finding in failed)]
    warnings = list(map(printable, warnings))
    # Rounding can spoil a correlation matrix that is nearly singular; more digits then help.
    for digits in (6, 14):
        fit = Fit(problem_text(sample, found, remarks, shrink, record, digits), summary, warnings)
        try:
            checksums = fit.document["estimation"]["checksums"]
        except InputError as error:
            refusal = error
        else:
            return Fit(fit.text + checksums_text(checksums), summary, warnings)
    raise InputError(
        f"the fitted market cannot be used; change --columns or --predictor. {refusal}"
    )


def _mixture_fit(
    sample: Sample, found: Estimates, method: FitMethod, remarks: Remarks, slopes: list[str]
) -> Fit:
    if len(sample.assets) > MAX_MIXTURE_ASSETS:
        raise InputError(
            f"--regimes and --resample take at most {MAX_MIXTURE_ASSETS} assets; got "
            f"{len(sample.assets)}. Choose some with --columns."
        )
    if method.regimes:
        from samegrid.history.regime_fit import fit_regimes  # it imports torch

        text, summary = fit_regimes(sample, found, int(method.regimes), remarks)
    else:
        text, summary = resample(sample, remarks)
    fit = Fit(text, "\n".join([summary, *slopes]), list(map(printable, remarks.warnings)))
    try:
        fit.document  # noqa: B018
    except InputError as error:
        raise InputError(f"the fitted market cannot be used: {error}") from None
    return fit


def _blended(
    sample: Sample, found: Estimates, limits: SlopeLimits, method: FitMethod, remarks: Remarks
) -> tuple[Estimates, dict[str, Any]]:
    """Views are of the premia at the predictors' sample means, which no slope moves."""
    count, offset = len(sample.assets), sample.lagged.mean(axis=0) - found.mean.value
    level = found.premium.value + offset @ found.slope.value
    correlation = found.correlation.value[:count, :count]
    market = AssumedMarket(sample.rate, sample.assets, level, found.volatility.value, correlation)
    years = len(sample.labels) / sample.per_year
    blended = blend(market, years, limits.known_premia, method, remarks)
    if found.slope.value.any():
        remarks.note("The prior and the views are of the premia at the predictors' sample means.")
    own = market.volatility**2 / years + market.volatility**4 / 2 / len(sample.labels)
    from_slopes = (found.premium.error**2 - own * ~limits.known_premia).clip(min=0)
    error = np.sqrt(blended.variance + from_slopes * found.slope.value.any(axis=0))
    premium = EstimateWithError(found.premium.value + blended.premium - level, error)
    return replace(found, premium=premium), blended.record


def _estimates(sample: Sample, shrink: bool, limits: SlopeLimits, remarks: Remarks) -> Estimates:
    series = sample.excess_returns, sample.lagged, sample.current, sample.per_year
    if not shrink:
        return least_squares(*series, limits)
    shrunk = shrink_estimates(*series, limits)
    if len(sample.assets) > 1:
        remarks.note(
            f"Shrunk: the correlations {shrunk.correlation_share:.1%} of the way to 0, and the "
            f"premia {shrunk.premium_share:.0%} of the way to {shrunk.common_premium:.2%}."
        )
    else:
        remarks.note("A lone asset's premium and volatility have nothing to be shrunk toward.")
    for predictor, share, free in zip(
        sample.predictors, shrunk.slope_shares, limits.free, strict=True
    ):
        remarks.note(
            f"Shrunk: the mean reversion and slopes of {predictor.name} are corrected for their "
            f"bias, and the slopes then moved {share:.0%} of the way to 0."
            if free.any()
            else f"Shrunk: the mean reversion of {predictor.name} is corrected for its bias."
        )
    return shrunk.estimates
