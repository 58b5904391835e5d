"""Maximum likelihood for hidden regimes, by hmmlearn's EM from seeded starting points.

Each regime has its own covariance of all shocks, and its own means of the returns' shocks. The
predictors' shocks have the mean 0 in every regime, as they do in a problem file. In the first
period the regimes have equal chances.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from hmmlearn.base import ConvergenceMonitor
from hmmlearn.hmm import GaussianHMM
from scipy.linalg import expm
from scipy.optimize import least_squares

from samegrid.errors import InputError
from samegrid.model.regime_file import MAX_SWITCHES

RESTARTS = 12
SPARE_PERIODS_A_REGIME = 5  # beyond one for each series
_TRIAL_ROUNDS, _FINAL_ROUNDS, _TOLERANCE = 30, 1000, 1e-7
# The likelihood is unbounded where a regime closes in on a few periods, or on repeated figures.
_LEAST_VARIANCE = 1e-3  # in any direction, over that of the whole sample
_SWITCHES_A_PERIOD = 1e-6, 5.0


@dataclass(frozen=True, eq=False)
class RegimeEstimates:
    """Figures for one period. The S regimes run from the least volatile returns to the most."""

    means: np.ndarray  # (S, series)
    covariances: np.ndarray  # (S, series, series)
    switches: np.ndarray  # the chance of a column's regime after a row's
    periods: np.ndarray  # how many each regime holds
    gain: float  # in log likelihood, over one regime
    extra_parameters: int
    converged: bool


class _Collapse(Exception):
    """A regime has too few periods, or next to no variance."""


class _QuietMonitor(ConvergenceMonitor):
    def report(self, log_prob: float) -> None:
        """hmmlearn's own logs a warning where rounding lowers the likelihood."""
        self.history.append(log_prob)
        self.iter += 1


class _RegimeModel(GaussianHMM):
    """For whitened shocks, of which the first ``predictors`` keep the mean 0."""

    predictors = 0

    def _do_mstep(self, stats: dict[str, Any]) -> None:
        if stats["post"].min() < self.n_features + 1:
            raise _Collapse
        super()._do_mstep(stats)
        self.periods_, fixed = stats["post"], slice(self.predictors)
        if not np.linalg.eigvalsh(self._covars_).min() > _LEAST_VARIANCE:
            raise _Collapse
        for mean, covariance in zip(self.means_, self._covars_, strict=True):
            shift = covariance[:, fixed] @ np.linalg.solve(covariance[fixed, fixed], mean[fixed])
            mean -= shift
            covariance += np.outer(shift, shift)


def estimate_regimes(shocks: np.ndarray, assets: int, count: int) -> RegimeEstimates:
    """``shocks`` (periods, series) are a Gaussian fit's: the assets', and then the predictors'."""
    periods, series = shocks.shape
    fewest = series + SPARE_PERIODS_A_REGIME
    # Reversed, so that the first whitened series span the predictors' shocks.
    root = np.linalg.cholesky(shocks[:, ::-1].T @ shocks[:, ::-1] / periods)
    white, root = np.linalg.solve(root, shocks[:, ::-1].T).T, root[::-1]
    random = np.random.default_rng(0)
    starts = (_start(white, series - assets, count, random) for _ in range(RESTARTS))
    trials = [(_climb(model, white, _TRIAL_ROUNDS), model) for model in starts]
    for score, model in sorted(trials, key=lambda trial: -trial[0]):
        if score > -np.inf:
            score = _climb(model, white, _FINAL_ROUNDS)
        if score > -np.inf and model.periods_.min() >= fewest:
            break
    else:
        raise InputError(
            f"the fit of {count} regimes is degenerate: from each of {RESTARTS} starting points, a "
            f"regime closed in on fewer than {fewest} of the {periods} periods, or on returns that "
            "hardly vary, as stale prices do. Use fewer regimes or assets, or a longer history. "
            "--resample keeps a lone crash."
        )
    covariances = root @ model.covars_ @ root.T
    variances = covariances.diagonal(axis1=1, axis2=2) / shocks.var(axis=0)
    order = np.argsort(variances[:, :assets].sum(axis=1))
    return RegimeEstimates(
        means=(model.means_ @ root.T)[order],
        covariances=covariances[order],
        switches=model.transmat_[np.ix_(order, order)],
        periods=model.periods_[order],
        gain=score + periods * series * (1 + np.log(2 * np.pi)) / 2,
        extra_parameters=(count - 1) * (count + assets + series * (series + 1) // 2),
        converged=model.monitor_.iter < _FINAL_ROUNDS,
    )


def annual_switches(found: RegimeEstimates, per_year: float) -> np.ndarray:
    """Switches a year, with 0 on the diagonal: Q such that ``expm(hQ)`` is nearest the estimate.

    With two regimes that persist, it is equal to it.
    """
    between = ~np.eye(len(found.switches), dtype=bool)
    bounds = _SWITCHES_A_PERIOD[0], min(_SWITCHES_A_PERIOD[1], MAX_SWITCHES / per_year)

    def matrix(rates: np.ndarray) -> np.ndarray:
        placed = np.zeros(between.shape)
        placed[between] = rates
        return placed

    def misses(rates: np.ndarray) -> np.ndarray:
        chances = expm(matrix(rates) - np.diag(matrix(rates).sum(axis=1))).clip(min=0)
        # In square roots, a row's estimated chances have errors of one size.
        return (np.sqrt(found.periods)[:, None] * (chances**0.5 - found.switches**0.5)).ravel()

    guess = found.switches[between].clip(1e-4, bounds[1] / 2)
    return matrix(least_squares(misses, guess, bounds=bounds, x_scale="jac").x) * per_year


def _start(
    white: np.ndarray, predictors: int, count: int, random: np.random.Generator
) -> _RegimeModel:
    series = white.shape[1]
    model = _RegimeModel(count, "full", covars_prior=0.0, init_params="", params="tmc")
    model.predictors, model.n_features = predictors, series
    model.startprob_ = np.full(count, 1 / count)
    stay = random.uniform(0.6, 0.97)
    model.transmat_ = stay * np.eye(count) + (1 - stay) / count
    model.means_ = random.normal(0, 0.4 / np.sqrt(series), (count, series))
    spread = random.uniform(0.2, 1.0) / series**0.25
    model.covars_ = np.exp(np.linspace(-spread, spread, count))[:, None, None] * np.eye(series)
    return model


def _climb(model: _RegimeModel, white: np.ndarray, rounds: int) -> float:
    """The log likelihood after at most so many rounds of EM; -inf if a regime collapses."""
    model.n_iter, model.monitor_ = rounds, _QuietMonitor(_TOLERANCE, rounds, False)
    try:
        return float(model.fit(white).score(white))
    except _Collapse:
        return -np.inf
