"""From a request to a checked problem file."""

from dataclasses import dataclass
from pathlib import Path

from samegrid.errors import InputError
from samegrid.files.plain_yaml import parse_document
from samegrid.history.regression import Estimates, estimate_market
from samegrid.history.request import FitRequest, Remarks, listing
from samegrid.history.sample import Sample, read_sample
from samegrid.history.writing import printable, problem_text, summary_text
from samegrid.model.problem_file import check_problem


@dataclass(frozen=True)
class Fit:
    """``text`` is the problem file, and ``summary`` the same in brief for a terminal."""

    text: str
    summary: str
    warnings: list[str]

    def save(self, path: Path) -> None:
        """Write the problem file, unless ``path`` exists."""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("x", encoding="utf-8") as file:
                file.write(self.text)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}. Change --out.") from None


def fit_history(request: FitRequest) -> Fit:
    """Read the files, estimate the market and check that it is one that can be run."""
    remarks = Remarks()
    remarks.note(f"History: {' and '.join(p.name for p in (request.file, request.side) if p)}.")
    sample = read_sample(request, remarks)
    found = estimate_market(sample)
    _warn_of_odd_estimates(sample, found, remarks)
    # Rounding can spoil a correlation matrix that is nearly singular; more digits then help.
    for digits in (6, 14):
        text = problem_text(sample, found, remarks, digits)
        try:
            check_problem(parse_document(text, "the fitted problem"))
        except InputError as error:
            refusal = error
        else:
            warnings = [printable(warning) for warning in remarks.warnings]
            return Fit(text, summary_text(sample, found, remarks), warnings)
    raise InputError(
        f"the fitted market cannot be used; change --columns or --predictor. {refusal}"
    )


def _warn_of_odd_estimates(sample: Sample, found: Estimates, remarks: Remarks) -> None:
    for predictor, speed in zip(sample.predictors, found.mean_reversion.value, strict=True):
        if speed <= 0:
            remarks.warn(
                f"the mean reversion of {predictor.name} is {speed:.3g}, zero or negative: it does "
                "not revert in this sample, so its mean and the premia at that mean say little."
            )
        elif speed > 12:
            remarks.warn(
                f"the mean reversion of {predictor.name} is {speed:.3g} a year, which overshoots "
                "within a monthly step. Raise steps in the problem file."
            )
    figures = zip(sample.assets, found.premium.value, found.volatility.value, strict=True)
    if wild := [name for name, premium, risk in figures if abs(premium) > 0.9 or risk > 1.5]:
        remarks.warn(
            f"a premium above 90% or a volatility above 150% a year was found for {listing(wild)}. "
            "Check --kind and --columns."
        )
    if abs(found.rate) > 0.2:
        remarks.warn(f"the rate comes to {found.rate:.0%} a year. Check --rate and --rate-unit.")
