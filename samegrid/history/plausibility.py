"""Checks on a sample and its estimates, whatever file they came from."""

import numpy as np

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, counted, listing
from samegrid.history.regression import Estimates, regress
from samegrid.history.sample import Sample

# Annual figures that hardly any asset keeps up.
_HIGHEST_SHARPE_RATIO, _HIGHEST_PREMIUM, _HIGHEST_VOLATILITY = 1.0, 0.9, 1.5
_HIGHEST_CASH_VOLATILITY = 0.004


def check_estimable(sample: Sample, shrink: bool) -> None:
    """Refuse series that are constant, or that repeat one another."""
    expressions = [predictor.expression for predictor in sample.predictors]
    _check_varies(sample.lagged, expressions, "Leave it out of --predictor.")
    _check_independent(sample.lagged, expressions, "--predictor")
    net = [f"{name} net of the rate" for name in sample.assets]
    fix = "If it is cash, name it with --rate; otherwise leave it out of --columns."
    _check_varies(sample.excess_returns, net, fix)
    if not shrink:
        _check_independent(sample.excess_returns, sample.assets, "--columns")
    for index, expression in enumerate(expressions):
        lagged, current = sample.lagged[:, [index]], sample.current[:, [index]]
        if regress(current, lagged).deviation[0] < 1e-9 * lagged.std():
            raise InputError(f"--predictor {expression!r} has no random part. Leave it out.")


def _check_varies(series: np.ndarray, names: list[str], fix: str) -> None:
    for name, values in zip(names, series.T, strict=True):
        if np.abs(values).max() > 1e15:
            raise InputError(f"{name} reaches {np.abs(values).max():g}. Rescale or correct it.")
        if values.std() <= 1e-9 * np.abs(values).max() + 1e-14:
            raise InputError(f"{name} does not vary over the sample. {fix}")


def _check_independent(series: np.ndarray, names: list[str], flag: str) -> None:
    if len(names) < 2:
        return
    sizes, directions = np.linalg.eigh(np.corrcoef(series, rowvar=False))
    if sizes[0] < 1e-9:
        involved = [
            n for n, share in zip(names, directions[:, 0], strict=True) if abs(share) > 0.01
        ]
        raise InputError(
            f"{listing(involved)} are copies or combinations of one another. Leave one out of "
            f"{flag}."
        )


def warn_of_odd_estimates(sample: Sample, found: Estimates, shrink: bool, remarks: Remarks) -> None:
    periods, count = sample.excess_returns.shape
    if periods < 5 * count and not shrink:
        remarks.warn(
            f"{counted(periods, sample.every)} are few for {count} assets: the correlations are "
            "noisy, and an optimal policy will exploit the noise. --shrink tempers it."
        )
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
    if abs(sample.rate) > 0.2:
        remarks.warn(f"the rate comes to {sample.rate:.0%} a year. Check --rate and --rate-unit.")
    _warn_of_odd_assets(sample, remarks)
    _warn_of_shifted_dates(sample, remarks)


def _warn_of_odd_assets(sample: Sample, remarks: Remarks) -> None:
    """Judged by each column's own mean and volatility, which shrinkage would disguise."""
    by_cause: dict[str, list[str]] = {}
    years = len(sample.labels) / sample.per_year
    for name, excess in zip(sample.assets, sample.excess_returns.T, strict=True):
        volatility = excess.std(ddof=1) * np.sqrt(sample.per_year)
        premium = excess.mean() * sample.per_year + volatility**2 / 2
        sharpe_ratio = premium / volatility
        # Two standard errors are allowed for luck.
        too_steady = abs(sharpe_ratio) > _HIGHEST_SHARPE_RATIO + 2 / np.sqrt(years)
        if too_steady or abs(premium) > _HIGHEST_PREMIUM or volatility > _HIGHEST_VOLATILITY:
            cause = _likely_cause(excess + sample.rates, premium, volatility, too_steady)
            by_cause.setdefault(cause, []).append(
                f"{name} has a premium of {premium:.1%} at a volatility of {volatility:.1%} "
                f"(Sharpe ratio {sharpe_ratio:.1f})"
            )
    for cause, findings in by_cause.items():
        remarks.warn(f"{listing(findings, 5)}, which is implausible. {cause}")


def _likely_cause(returns: np.ndarray, premium: float, volatility: float, too_steady: bool) -> str:
    if not too_steady:
        return (
            "Percent may have been read as decimals (see --kind), or the column is no asset (see "
            "--columns), or it holds a split or a mistyped cell."
        )
    never_loses = (returns >= 0).mean() > 0.95
    if volatility < _HIGHEST_CASH_VOLATILITY and premium < -0.002:
        return "It may be cash, or decimals read as percent (see --kind), or --rate is too high."
    if abs(premium) < 0.07 and (never_loses or volatility < _HIGHEST_CASH_VOLATILITY):
        return "It looks like cash: name it with --rate, or leave it out of --columns."
    if never_loses:
        return (
            "It hardly ever falls, so it is more likely a yield, a ratio or a level than a return: "
            "name it with --predictor or --rate, or leave it out of --columns."
        )
    if np.corrcoef(returns[1:], returns[:-1])[0, 1] > 0.6:
        return (
            "Its returns persist, as do smoothed prices, trailing or cumulative returns, and "
            "economic series. Leave it out of --columns, or give each period's own return."
        )
    return "Check --kind and --rate, and leave it out of --columns if it is no asset."


def _warn_of_shifted_dates(sample: Sample, remarks: Remarks) -> None:
    """Returns move together within a period, and hardly ever from one period to the next."""
    returns = sample.excess_returns
    standard = (returns - returns.mean(axis=0)) / returns.std(axis=0)
    together = standard.T @ standard / len(returns)
    leading = standard[:-1].T @ standard[1:] / len(returns)
    # Series that persist, and pairs that move together anyway, prove nothing.
    persists = np.abs(np.diag(leading)) > 0.5
    leading[(leading < np.abs(together) + 0.25) | persists | persists[:, None]] = 0
    early, late = np.unravel_index(leading.argmax(), leading.shape)
    # Chance reaches this for one of the pairs in well under one fit in a thousand.
    by_chance = np.tanh(np.sqrt(2 * np.log(200 * leading.size) / (len(returns) - 4)))
    if leading[early, late] > max(0.4, by_chance):
        remarks.warn(
            f"{sample.assets[late]} follows {sample.assets[early]} one {sample.every} later "
            f"(correlation {leading[early, late]:.2f}, against {together[early, late]:.2f} in the "
            f"same {sample.every}). One of them is probably dated a {sample.every} off, as when a "
            "date marks a period's start in one series and its end in the other."
        )
