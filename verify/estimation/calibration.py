"""Does "at most X" hold for this problem? A parametric bootstrap of the whole stress test.

A flat prior takes the estimates' noise for signal, so its draws can be kinder to the fitted policy
than the truth is. Histories are simulated from a known market and refitted, and in each the myopic
rule's true loss is set against its stress figure. docs/estimation.md describes the check.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.special import bdtrc, fdtri

from samegrid.errors import Failure
from samegrid.jobs import ranks
from samegrid.model.estimation import periods
from samegrid.model.parameters import MarketParameters
from samegrid.model.problem import Problem
from samegrid.model.redrawing import PriorKnowledge, posterior_draws
from samegrid.model.regressors import Regressors, regressors
from samegrid.model.slope_limits import SlopeLimits
from verify.estimation.one_step import STATES, MyopicRule, risk_limit_binds, without_risk_limits
from verify.estimation.refits import Refit, refits, sample_like
from verify.estimation.result import StressCalibration
from verify.estimation.statements import SHARE_PERCENT, quantile_bound

DRAWS = 64  # of the stress test that is simulated, which is the default one
_MOST_HISTORIES, _FEWEST_HISTORIES = 200, 12
_ENTRIES, _BATCH_ENTRIES = 2**23, 2**21  # of all the programs' Hessians, and of those held at once
_EXPECTED, _RAISED_ABOVE, _LARGE = 0.05, 0.07, 0.15  # shares of histories that exceed the figure
_LARGE_FACTOR, _SIGNIFICANCE = 1.5, 0.002
_SCEPTICISM = 0.995
_NEGLIGIBLE_BP = 0.01
_STREAM = 0xCA11B


def calibrate(problem: Problem, keeps_covariance: bool = False) -> StressCalibration:
    """``keeps_covariance`` says that the draws do, even if no limit on risk binds."""
    document = problem.document()
    market, record = document["market"], document["estimation"]
    truth = sceptical_market(MarketParameters.of(market), regressors(market, record), record)
    known = PriorKnowledge.of(market, record)
    entries = DRAWS * truth.assets**2 * (STATES if market["predictors"] else 1)
    count = int(np.clip(_ENTRIES // entries, _FEWEST_HISTORIES, _MOST_HISTORIES))
    batch, record = max(1, _BATCH_ENTRIES // entries), sample_like(record, truth)

    def true_over_figure(first: int) -> np.ndarray:
        generator = np.random.default_rng([_STREAM, first])
        truths = _with_common_error(truth, record, generator, min(batch, count - first))
        truths = _with_forecasts(truths, known.slopes)
        try:
            fits = refits(truths, record, generator, known)
            true, at_most = myopic_losses(
                problem, truths, fits, record, generator, known, keeps_covariance
            )
        except (Failure, np.linalg.LinAlgError, torch.linalg.LinAlgError):
            return np.array([np.nan])
        return true / np.maximum(at_most, _NEGLIGIBLE_BP)

    ratios = np.concatenate(ranks.shared_map(true_over_figure, range(0, count, batch), "histories"))
    if not np.isfinite(ratios).all():
        return StressCalibration(histories=0, exceeded=None, factor=1.0, understates=True)
    misses = int((ratios > 1).sum())
    exceeded, needed = misses / count, float(np.quantile(ratios, 1 - _EXPECTED, method="higher"))
    factor = math.ceil(100 * needed) / 100 if exceeded > _RAISED_ABOVE else 1.0
    significant = bdtrc(misses - 1, count, _EXPECTED) < _SIGNIFICANCE
    large = exceeded > _LARGE or factor > _LARGE_FACTOR
    unmeasured = None if problem.life is None else "cash flows"
    return StressCalibration(count, exceeded, factor, bool(significant and large), unmeasured)


def myopic_losses(
    problem: Problem,
    truths: MarketParameters,
    fits: list[Refit],
    record: dict[str, Any],
    generator: np.random.Generator,
    known: PriorKnowledge | None = None,
    keeps_covariance: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The loss of each refit's myopic rule in its true market, and its "at most" figure."""
    binds, stack = keeps_covariance or risk_limit_binds(problem), MarketParameters.stacked
    rule = MyopicRule(problem, None if binds else without_risk_limits(problem))
    fitted, today = stack([fit.market for fit in fits]), np.stack([fit.today for fit in fits])
    draws = [
        posterior_draws(f.market, f.sample, record, generator, DRAWS, binds, known)[0] for f in fits
    ]
    losses = rule.losses(fitted[:, None], stack(draws), today[:, None]).tolist()
    at_most = [quantile_bound(own, SHARE_PERCENT / 100, 0.05, 0.0) for own in losses]
    return rule.losses(fitted, truths, today), np.array(at_most)


def _with_common_error(
    truth: MarketParameters, record: dict[str, Any], generator: np.random.Generator, count: int
) -> MarketParameters:
    """No level of the premia is the least favourable under all limits, so each history has one."""
    error = (record["years"] * np.linalg.inv(truth.covariance).sum()) ** -0.5
    premium = truth.premium + error * generator.standard_normal((count, 1))
    return replace(MarketParameters.stacked([truth] * count), premium=premium)


def _with_forecasts(truths: MarketParameters, limits: SlopeLimits) -> MarketParameters:
    """A declared forecast is taken as true, here as in the draws."""
    premium = np.where(limits.known_premia, truths.mean @ limits.forecasts, truths.premium)
    return replace(truths, premium=premium, slopes=np.where(limits.forecasts, 1.0, truths.slopes))


def sceptical_market(
    fitted: MarketParameters, sample: Regressors, record: dict[str, Any]
) -> MarketParameters:
    """The market with the least signal that the sample allows, where a flat prior errs most.

    The premia move toward a common one, and each predictor's slopes toward 0, as far as their
    confidence regions reach. Mean reversion falls by its bias and two standard errors.
    """
    years, count, assets = record["years"], len(fitted.mean), fitted.assets
    precision, freedom = np.linalg.inv(fitted.covariance), periods(record) - count - 1

    def least(estimates: np.ndarray, information: float, dimension: int) -> np.ndarray:
        spare, wald = freedom - dimension + 1, information * estimates @ precision @ estimates
        if min(spare, dimension, wald) <= 0:
            return 0 * estimates
        hotelling = dimension * freedom / spare * fdtri(dimension, spare, _SCEPTICISM)
        return estimates * max(0.0, 1 - np.sqrt(hotelling / wald))

    signals = sample.covariance[sample.signals, sample.signals]
    premium = fitted.premium + sample.means[sample.signals] @ fitted.slopes
    if not record.get("shrunk"):
        common = precision.sum(0) @ premium / precision.sum()
        premium = common + least(premium - common, years, assets - 1)
    information = years / np.linalg.inv(signals).diagonal()
    slopes = [least(*pair, assets) for pair in zip(fitted.slopes, information, strict=True)]
    speed = fitted.mean_reversion.clip(min=0)
    return replace(
        fitted,
        premium=premium,
        slopes=np.reshape(slopes, (count, assets)),
        mean=sample.means[:count],
        mean_reversion=(speed - 4 / years - 2 * np.sqrt(2 * speed / years)).clip(min=0),
    )
