"""From an aligned sample to a checked problem file."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.files.plain_yaml import parse_document
from samegrid.files.remarks import Remarks, printable
from samegrid.history.method import FitMethod
from samegrid.history.plausibility import check_estimable, warn_of_odd_estimates
from samegrid.history.regression import Estimates, least_squares
from samegrid.history.resampling import resample
from samegrid.history.sample import Sample, check_length
from samegrid.history.shrinkage import shrink_estimates
from samegrid.history.writing import checksums_text, problem_text, summary_text
from samegrid.model.mixture_file import MAX_MIXTURE_ASSETS
from samegrid.model.problem_file import check_problem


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
    found = _estimates(sample, shrink, remarks)
    warn_of_odd_estimates(sample, found, shrink, remarks)
    if method.regimes or method.resample:
        return _mixture_fit(sample, found, method, remarks)
    summary, warnings = summary_text(sample, found, remarks), list(map(printable, remarks.warnings))
    # Rounding can spoil a correlation matrix that is nearly singular; more digits then help.
    for digits in (6, 14):
        fit = Fit(problem_text(sample, found, remarks, shrink, digits), summary, warnings)
        try:
            record = fit.document["estimation"]
        except InputError as error:
            refusal = error
        else:
            return Fit(fit.text + checksums_text(record["checksums"]), summary, warnings)
    raise InputError(
        f"the fitted market cannot be used; change --columns or --predictor. {refusal}"
    )


def _mixture_fit(sample: Sample, found: Estimates, method: FitMethod, remarks: Remarks) -> Fit:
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
    fit = Fit(text, summary, list(map(printable, remarks.warnings)))
    try:
        fit.document  # noqa: B018
    except InputError as error:
        raise InputError(f"the fitted market cannot be used: {error}") from None
    return fit


def _estimates(sample: Sample, shrink: bool, remarks: Remarks) -> Estimates:
    series = sample.excess_returns, sample.lagged, sample.current, sample.per_year
    if not shrink:
        return least_squares(*series)
    shrunk = shrink_estimates(*series)
    if len(sample.assets) > 1:
        remarks.note(
            f"Shrunk: the correlations {shrunk.correlation_share:.1%} of the way to 0, and the "
            f"premia {shrunk.premium_share:.0%} of the way to {shrunk.common_premium:.2%}."
        )
    else:
        remarks.note("A lone asset's premium and volatility have nothing to be shrunk toward.")
    for predictor, share in zip(sample.predictors, shrunk.slope_shares, strict=True):
        remarks.note(
            f"Shrunk: the mean reversion and slopes of {predictor.name} are corrected for their "
            f"bias, and the slopes then moved {share:.0%} of the way to 0."
        )
    return shrunk.estimates
