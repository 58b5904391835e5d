"""Least squares estimates of the market, annualised, with their standard errors.

With ``h`` the period in years, ``x`` the log excess returns and ``y`` the predictors::

    x' = a + B y + e        y' = c + φ y + u   (each predictor on its own lag)

    mean = c / (1 - φ)      mean_reversion = (1 - φ) / h      slope = B / h
    volatility = sd(e) / √h      premium = (a + B mean) / h + volatility² / 2
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class EstimateWithError:
    """An estimate and its standard error."""

    value: np.ndarray
    error: np.ndarray


@dataclass(frozen=True, eq=False)
class Estimates:
    """The market's parameters, annualised.

    ``slope`` is (predictors, assets); ``correlation`` has the assets, then the predictors.
    """

    premium: EstimateWithError
    volatility: EstimateWithError
    slope: EstimateWithError
    mean: EstimateWithError
    mean_reversion: EstimateWithError
    predictor_volatility: EstimateWithError
    correlation: EstimateWithError

    def shocks(
        self, excess_returns: np.ndarray, lagged: np.ndarray, current: np.ndarray, per_year: float
    ) -> np.ndarray:
        """What these estimates leave unexplained: e and then u, (periods, assets + predictors)."""
        signals = lagged - self.mean.value
        drift = self.premium.value - self.volatility.value**2 / 2 + signals @ self.slope.value
        pull = self.mean_reversion.value * signals
        return np.hstack([excess_returns - drift / per_year, current - lagged + pull / per_year])


@dataclass(frozen=True, eq=False)
class Regression:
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

    def fitted(self, point: np.ndarray) -> EstimateWithError:
        offset = point - self.centre
        leverage = 1 / len(self.residuals) + offset @ self.inverse @ offset
        return EstimateWithError(
            self.level + offset @ self.slopes, self.deviation * np.sqrt(leverage)
        )


def regress(responses: np.ndarray, regressors: np.ndarray) -> Regression:
    centre, level = regressors.mean(axis=0), responses.mean(axis=0)
    scales = regressors.std(axis=0)
    standard = (regressors - centre) / scales
    inverse = np.linalg.inv(standard.T @ standard) / np.outer(scales, scales)
    slopes = inverse @ (regressors - centre).T @ (responses - level)
    residuals = responses - level - (regressors - centre) @ slopes
    return Regression(centre, level, slopes, residuals, inverse)


def least_squares(
    excess_returns: np.ndarray, lagged: np.ndarray, current: np.ndarray, per_year: float
) -> Estimates:
    """From log excess returns, (periods, assets), and the predictors before and after each."""
    periods, count = lagged.shape
    returns = regress(excess_returns, lagged)
    own = [regress(current[:, [i]], lagged[:, [i]]) for i in range(count)]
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
        premium=EstimateWithError(
            at_mean.value * per_year + volatility**2 / 2,
            np.hypot(at_mean.error * per_year, volatility**2 / np.sqrt(2 * returns.freedom)),
        ),
        volatility=EstimateWithError(volatility, volatility / np.sqrt(2 * returns.freedom)),
        slope=EstimateWithError(returns.slopes * per_year, returns.slope_errors * per_year),
        mean=EstimateWithError(mean, mean_error / np.maximum(np.abs(pull), 1e-9)),
        mean_reversion=EstimateWithError(
            pull * per_year, np.array([fit.slope_errors.item() for fit in own]) * per_year
        ),
        predictor_volatility=EstimateWithError(shock_size, shock_size / np.sqrt(2 * (periods - 2))),
        correlation=EstimateWithError(correlation, (1 - correlation**2) / np.sqrt(periods)),
    )
