"""Least squares estimates of the market, annualised, with their standard errors.

With ``h`` the period in years, ``x`` the log excess returns and ``y`` the predictors::

    x' = a + B y + e        y' = c + φ y + u   (each predictor on its own lag)

    mean = c / (1 - φ)      mean_reversion = (1 - φ) / h      slope = B / h
    volatility = sd(e) / √h      premium = (a + B mean) / h + volatility² / 2
"""

from dataclasses import dataclass

import numpy as np

from samegrid.errors import InputError
from samegrid.history.request import listing
from samegrid.history.sample import Sample


@dataclass(frozen=True, eq=False)
class Estimate:
    value: np.ndarray
    error: np.ndarray


@dataclass(frozen=True, eq=False)
class Estimates:
    """``slope`` is (predictors, assets); ``correlation`` has the assets, then the predictors."""

    rate: float
    premium: Estimate
    volatility: Estimate
    slope: Estimate
    mean: Estimate
    mean_reversion: Estimate
    predictor_volatility: Estimate
    correlation: Estimate


@dataclass(frozen=True, eq=False)
class _Regression:
    """Responses on a constant and regressors; ``inverse`` is (XᵀX)⁻¹ of the centred regressors."""

    centre: np.ndarray
    level: np.ndarray
    slopes: np.ndarray
    residuals: np.ndarray
    inverse: np.ndarray

    @property
    def freedom(self) -> int:
        return len(self.residuals) - len(self.centre) - 1

    @property
    def deviation(self) -> np.ndarray:
        return np.sqrt((self.residuals**2).sum(axis=0) / self.freedom)

    @property
    def slope_errors(self) -> np.ndarray:
        return np.outer(np.sqrt(np.diag(self.inverse)), self.deviation)

    def fitted(self, point: np.ndarray) -> Estimate:
        offset = point - self.centre
        leverage = 1 / len(self.residuals) + offset @ self.inverse @ offset
        return Estimate(self.level + offset @ self.slopes, self.deviation * np.sqrt(leverage))


def estimate_market(sample: Sample) -> Estimates:
    periods, per_year = len(sample.rates), sample.per_year
    expressions = [predictor.expression for predictor in sample.predictors]
    _check_varies(sample.lagged, expressions, "--predictor")
    _check_independent(sample.lagged, expressions, "--predictor")
    net = [f"{name} net of the rate" for name in sample.assets]
    _check_varies(sample.excess_returns, net, "--columns")
    _check_independent(sample.excess_returns, sample.assets, "--columns")
    returns = _regress(sample.excess_returns, sample.lagged)
    own = [_regress(sample.current[:, [i]], sample.lagged[:, [i]]) for i in range(len(expressions))]
    for expression, fit, lagged in zip(expressions, own, sample.lagged.T, strict=True):
        if fit.deviation[0] < 1e-9 * lagged.std():
            raise InputError(f"--predictor {expression!r} has no random part. Leave it out.")
    shocks = np.hstack([returns.residuals, *(fit.residuals for fit in own)])
    correlation = np.atleast_2d(np.corrcoef(shocks, rowvar=False))

    pull = np.array([1 - fit.slopes.item() for fit in own])
    drift = np.array([(fit.level - fit.centre).item() for fit in own])
    # An exact unit root has no fixed point; the sample mean then serves as the origin.
    safe_pull = np.where(np.abs(pull) > 1e-9, pull, np.inf)
    mean = returns.centre + drift / safe_pull
    mean_error = np.array([fit.fitted(mean[[i]]).error.item() for i, fit in enumerate(own)])
    shock_size = np.array([fit.deviation.item() for fit in own]) * np.sqrt(per_year)
    volatility = returns.deviation * np.sqrt(per_year)
    at_mean = returns.fitted(mean)
    return Estimates(
        rate=float(sample.rates.mean() * per_year),
        premium=Estimate(
            at_mean.value * per_year + volatility**2 / 2,
            np.hypot(at_mean.error * per_year, volatility**2 / np.sqrt(2 * returns.freedom)),
        ),
        volatility=Estimate(volatility, volatility / np.sqrt(2 * returns.freedom)),
        slope=Estimate(returns.slopes * per_year, returns.slope_errors * per_year),
        mean=Estimate(mean, mean_error / np.maximum(np.abs(pull), 1e-9)),
        mean_reversion=Estimate(
            pull * per_year, np.array([fit.slope_errors.item() for fit in own]) * per_year
        ),
        predictor_volatility=Estimate(shock_size, shock_size / np.sqrt(2 * (periods - 2))),
        correlation=Estimate(correlation, (1 - correlation**2) / np.sqrt(periods)),
    )


def _regress(responses: np.ndarray, regressors: np.ndarray) -> _Regression:
    centre, level = regressors.mean(axis=0), responses.mean(axis=0)
    scales = regressors.std(axis=0)
    standard = (regressors - centre) / scales
    inverse = np.linalg.inv(standard.T @ standard) / np.outer(scales, scales)
    slopes = inverse @ (regressors - centre).T @ (responses - level)
    residuals = responses - level - (regressors - centre) @ slopes
    return _Regression(centre, level, slopes, residuals, inverse)


def _check_varies(series: np.ndarray, names: list[str], flag: str) -> None:
    for name, values in zip(names, series.T, strict=True):
        if np.abs(values).max() > 1e15:
            raise InputError(f"{name} reaches {np.abs(values).max():g}. Rescale or correct it.")
        if values.std() <= 1e-9 * np.abs(values).max() + 1e-14:
            raise InputError(f"{name} does not vary over the sample. Leave it out of {flag}.")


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
