"""Tests of the Gaussian model: fat tails, clustered volatility and a drifting rate.

Each of the four statistics has the level ``LEVEL``, shared equally among the assets. Their laws
are exact or close to it, so that fewer than 5% of Gaussian histories fail any.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from samegrid.files.remarks import listing
from samegrid.history.regression import regress
from samegrid.history.sample import Sample
from samegrid.history.short_rate import SHORT_RATE
from samegrid.model.mixture_file import MAX_MIXTURE_ASSETS

LEVEL = 0.008
_FEWEST_FOR_KURTOSIS = 20
_LEAST_DRIFT = 0.02  # between the highest and the lowest year's rate
_NAMED = 4


@dataclass(frozen=True)
class ModelTest:
    """``finding`` is None if the test is passed."""

    name: str
    finding: str | None


def tail_chances(returns: np.ndarray, lagged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each asset's p-values: of its largest move, by Student's t, and of its kurtosis."""
    fit, periods = regress(returns, lagged), len(returns)
    centred, freedom = lagged - fit.centre, periods - lagged.shape[1] - 2
    leverage = 1 / periods + (centred @ np.linalg.pinv(centred.T @ centred) * centred).sum(axis=1)
    squares = fit.residuals**2 / (1 - leverage).clip(min=1e-9)[:, None]
    share = (squares.max(axis=0) / (fit.residuals**2).sum(axis=0)).clip(max=1 - 1e-15)
    largest = 2 * periods * stats.t.sf(np.sqrt(freedom * share / (1 - share)), freedom)
    if periods < _FEWEST_FOR_KURTOSIS:
        return largest, np.ones_like(largest)
    return largest, stats.kurtosistest(fit.residuals, alternative="greater").pvalue


def persistence_chances(series: np.ndarray, per_year: int) -> np.ndarray:
    """Each column's p-value, for the sum of its ranks' first autocorrelations.

    With independent rows that sum has a known mean, variance and skewness, whatever their law.
    """
    periods = len(series)
    lags = np.arange(1, max(1, min(per_year // 2, periods // 10, 20)) + 1)
    ranks = stats.rankdata(series, axis=0) - (periods + 1) / 2
    total = sum((ranks[lag:] * ranks[:-lag]).sum(axis=0) for lag in lags)
    pairs = (periods - lags).sum()
    excess = total / (ranks**2).sum(axis=0).clip(min=1) + pairs / periods / (periods - 1)
    skewness = 3 * (len(lags) - 1) / np.sqrt(len(lags) * periods)
    return np.array(stats.pearson3.sf(excess * periods / np.sqrt(pairs), skewness))


def model_tests(sample: Sample, gaussian_flags: Sequence[str] = ()) -> list[ModelTest]:
    """``gaussian_flags`` are those of this fit that a remedy would have to do without."""
    residuals = regress(sample.excess_returns, sample.lagged).residuals
    moves = residuals / residuals.std(axis=0)

    def failing(chances: np.ndarray, describe: Callable[[int], str]) -> str:
        failed = [i for i in np.argsort(chances) if chances[i] < LEVEL / len(chances)]
        return listing([f"{sample.assets[i]} ({describe(i)})" for i in failed], _NAMED)

    def tails(asset: int) -> str:
        row = np.abs(moves[:, asset]).argmax()
        return (
            f"excess kurtosis {stats.kurtosis(moves[:, asset]):.1f}; {moves[row, asset]:+.1f} "
            f"standard deviations in {sample.labels[row]}"
        )

    def clustering(asset: int) -> str:
        sizes = np.abs(moves[:, asset])
        after_large = sizes[:-1] > np.quantile(sizes[:-1], 0.75)
        ratio = sizes[1:][after_large].mean() / sizes[1:][~after_large].mean()
        return f"the move after a large one is {ratio:.1f} times the usual"

    fat = failing(np.minimum(*tail_chances(sample.excess_returns, sample.lagged)), tails)
    clustered = failing(persistence_chances(np.abs(moves), sample.per_year), clustering)
    without = list(gaussian_flags)
    tests = [
        ModelTest(
            "tails",
            f"fat tails in {fat}, which the Gaussian model lacks. "
            f"{_remedy('--resample', sample, without + ['predictors'] * bool(sample.predictors))} "
            "keeps them."
            if fat
            else None,
        ),
        ModelTest(
            "clustered volatility",
            f"clustered volatility in {clustered}, where the model's is constant. "
            f"{_remedy('--regimes 2', sample, without)} lets it change."
            if clustered
            else None,
        ),
    ]
    return tests if SHORT_RATE in sample.predictors else [*tests, rate_test(sample)]


def rate_test(sample: Sample) -> ModelTest:
    """It fails only if the drift is large as well as significant."""
    span = min(sample.per_year, len(sample.rates) // 2)
    yearly = np.convolve(sample.rates, np.ones(span), "valid") * sample.per_year / span
    chance = persistence_chances(sample.rates[:, None], sample.per_year).item()
    drifts = np.ptp(yearly) > _LEAST_DRIFT and chance < LEVEL
    finding = (
        f"a drifting rate: cash earned from {yearly.min():.1%} to {yearly.max():.1%} a year, and "
        f"in the model always {sample.rate:.1%}. --moving-rate lets it move."
    )
    return ModelTest("a drifting rate", finding if drifts else None)


def _remedy(flag: str, sample: Sample, without: list[str]) -> str:
    terms = [f"without {' or '.join(without)}"] * bool(without)
    terms += [f"on at most {MAX_MIXTURE_ASSETS} assets"] * (len(sample.assets) > MAX_MIXTURE_ASSETS)
    return flag + f", {' and '.join(terms)}," * bool(terms)
