"""How well the predictors forecast: each slope's t-ratio, and an out-of-sample R²."""

import numpy as np
from scipy import stats

from samegrid.files.remarks import printable
from samegrid.history.regression import Estimates, regress
from samegrid.history.sample import SPARE_PERIODS, Sample
from samegrid.model.slope_limits import SlopeLimits

_MOST_REFITS = 120
_LEVEL = 0.01


def out_of_sample_r2(sample: Sample, limits: SlopeLimits) -> tuple[np.ndarray, int] | None:
    """``1 - Σ (x - forecast)² / Σ (x - past mean)²`` by asset, and the first row that is forecast.

    Least squares within the limits is refitted on a growing past, from a third of the sample on.
    None if the sample is too short for that.
    """
    returns, lagged, periods = sample.excess_returns, sample.lagged, len(sample.labels)
    first = max(periods // 3, 2 * lagged.shape[1] + SPARE_PERIODS)
    if periods - first < SPARE_PERIODS:
        return None
    stride, misses = -((first - periods) // _MOST_REFITS), np.zeros((2, returns.shape[1]))
    for start in range(first, periods, stride):
        past, later = returns[:start], slice(start, start + stride)
        if not np.ptp(lagged[:start], axis=0).all():
            return None
        try:
            fit = regress(past * sample.per_year, lagged[:start]).within(limits, lagged[:start])
        except np.linalg.LinAlgError:
            return None
        forecast = (fit.level + (lagged[later] - fit.centre) @ fit.slopes) / sample.per_year
        declared = lagged[later] @ limits.forecasts / sample.per_year - past.var(axis=0) / 2
        forecast = np.where(limits.known_premia, declared, forecast)
        misses += [((returns[later] - x) ** 2).sum(axis=0) for x in (forecast, past.mean(axis=0))]
    return 1 - misses[0] / misses[1], first


def slope_lines(sample: Sample, found: Estimates, limits: SlopeLimits) -> list[str]:
    """A table with a row for each asset that some predictor moves."""
    moved = limits.free | limits.forecasts
    if not moved.any():
        return []
    shown, judged = np.flatnonzero(moved.any(axis=1)).tolist(), out_of_sample_r2(sample, limits)

    def cell(predictor: int, asset: int) -> str:
        slope, error = found.slope.value[predictor, asset], found.slope.error[predictor, asset]
        if not limits.free[predictor, asset]:
            return f"{slope:g} (fixed)"
        return f"{slope:.3g} (t {slope / error:.1f})" if slope else "0 (held by its sign)"

    rows = [["asset", *(sample.predictors[i].name for i in shown), "out-of-sample R²"]]
    for asset in np.flatnonzero(moved.any(axis=0)).tolist():
        r2 = f"{judged[0][asset]:.2%}" if judged else "unknown"
        rows.append([sample.assets[asset], *(cell(i, asset) for i in shown), r2])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        printable("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]))
        for row in rows
    ]
    meaning = (
        f"The R² is that of least squares on the past alone, from {sample.labels[judged[1]]} on. "
        "Below 0, the past mean forecast better."
        if judged
        else "The early history is too short or too flat for an out-of-sample R²."
    )
    return ["Slopes of the premia, with t-ratios:", *table, meaning]


def rejected_forecasts(sample: Sample, limits: SlopeLimits) -> list[str]:
    """An F test that the premium has the slope 1 on a declared forecast, and no intercept."""
    findings = []
    for predictor, asset in np.argwhere(limits.forecasts):
        returns, declared = sample.excess_returns[:, [asset]], sample.lagged[:, [predictor]]
        gaps = (returns + returns.var() / 2) * sample.per_year - declared
        fit, freedom = regress(gaps, declared), len(gaps) - 2
        ratio = ((gaps**2).sum() / (fit.residuals**2).sum() - 1) * freedom / 2
        if stats.f.sf(ratio, 2, freedom) < _LEVEL / limits.forecasts.sum():
            findings.append(
                f"a poor forecast: the premium of {sample.assets[asset]} has the slope "
                f"{1 + fit.slopes.item():.2f} on {sample.predictors[predictor].name}, not 1, and "
                f"exceeds it by {gaps.mean():.1%} on average. --tie fits both figures."
            )
    return findings
