"""Least squares estimates of the market, annualised, with their standard errors.

With ``h`` the period in years, ``x`` the log excess returns and ``y`` the predictors::

    x' = a + B y + e        y' = c + φ y + u   (each predictor on its own lag)

    mean = c / (1 - φ)      mean_reversion = (1 - φ) / h      slope = B / h
    volatility = sd(e) / √h      premium = (a + B mean) / h + volatility² / 2
"""

from dataclasses import dataclass, replace

import numpy as np

from samegrid.model.slope_limits import SlopeLimits, inverses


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
    """Responses on a constant and regressors.

    ``inverse`` is (XᵀX)⁻¹ of each response's centred regressors, with 0 for those left out.
    """

    centre: np.ndarray
    level: np.ndarray
    slopes: np.ndarray
    residuals: np.ndarray
    inverse: np.ndarray

    @property
    def freedom(self) -> np.ndarray:
        return len(self.residuals) - np.count_nonzero(self.inverse.diagonal(0, 1, 2), axis=1) - 1

    @property
    def deviation(self) -> np.ndarray:
        return np.sqrt((self.residuals**2).sum(axis=0) / self.freedom)

    @property
    def slope_errors(self) -> np.ndarray:
        return np.sqrt(self.inverse.diagonal(0, 1, 2)).T * self.deviation

    def fitted(self, point: np.ndarray) -> EstimateWithError:
        offset = point - self.centre
        leverage = 1 / len(self.residuals) + offset @ self.inverse @ offset
        return EstimateWithError(
            self.level + offset @ self.slopes, self.deviation * np.sqrt(leverage)
        )

    def within(self, limits: SlopeLimits | None, regressors: np.ndarray) -> "Regression":
        """The best fit whose slopes meet the limits."""
        if limits is None:
            return self
        centred = regressors - self.centre
        slopes = limits.nearest(self.slopes, centred.T @ centred)
        residuals = self.residuals + centred @ (self.slopes - slopes)
        inverse = inverses(centred.T @ centred, limits.free)
        return replace(self, slopes=slopes, residuals=residuals, inverse=inverse)


def regress(responses: np.ndarray, regressors: np.ndarray) -> Regression:
    centre, level = regressors.mean(axis=0), responses.mean(axis=0)
    scales = regressors.std(axis=0)
    standard = (regressors - centre) / scales
    inverse = np.linalg.inv(standard.T @ standard) / np.outer(scales, scales)
    slopes = inverse @ (regressors - centre).T @ (responses - level)
    residuals = responses - level - (regressors - centre) @ slopes
    return Regression(centre, level, slopes, residuals, inverse[None])


def least_squares(
    excess_returns: np.ndarray,
    lagged: np.ndarray,
    current: np.ndarray,
    per_year: float,
    limits: SlopeLimits | None = None,
) -> Estimates:
    """From log excess returns, (periods, assets), and the predictors before and after each."""
    periods, count = lagged.shape
    returns = regress(excess_returns * per_year, lagged).within(limits, lagged)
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
    volatility = returns.deviation / np.sqrt(per_year)
    at_mean = returns.fitted(mean)
    found = Estimates(
        premium=EstimateWithError(
            at_mean.value + volatility**2 / 2,
            np.hypot(at_mean.error, volatility**2 / np.sqrt(2 * returns.freedom)),
        ),
        volatility=EstimateWithError(volatility, volatility / np.sqrt(2 * returns.freedom)),
        slope=EstimateWithError(returns.slopes, returns.slope_errors),
        mean=EstimateWithError(mean, mean_error / np.maximum(np.abs(pull), 1e-9)),
        mean_reversion=EstimateWithError(
            pull * per_year, np.array([fit.slope_errors.item() for fit in own]) * per_year
        ),
        predictor_volatility=EstimateWithError(shock_size, shock_size / np.sqrt(2 * (periods - 2))),
        correlation=EstimateWithError(correlation, (1 - correlation**2) / np.sqrt(periods)),
    )
    return with_forecasts(found, limits)


def with_forecasts(found: Estimates, limits: SlopeLimits | None) -> Estimates:
    """Where a predictor is declared to be an asset's premium, the two share their mean."""
    if limits is None:
        return found
    known, premium = limits.known_premia, found.premium
    value = np.where(known, found.mean.value @ limits.forecasts, premium.value)
    error = np.where(known, found.mean.error @ limits.forecasts, premium.error)
    return replace(found, premium=EstimateWithError(value, error))
