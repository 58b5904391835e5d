"""Which estimates matter, judged by the one-step program.

Let f and f' be the one-step growth of the certainty equivalent in the fitted and the drawn market,
and π and π' their maximisers. What each loses in the other's market adds up to
``(f' - f)(π') - (f' - f)(π)``, which is linear in the errors and so splits exactly among them.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.real_world import real_steps
from samegrid.model.problem import Problem
from samegrid.model.regressors import regressors
from verify.baselines.policies import myopic

_PATHS, _DATES, _LEADING = 32, 12, 10
Parts = dict[str, dict[str, float]]


def sensitivity(fitted: Problem, drawn: Problem, seed: int) -> Parts:
    """Each error's part in bp a year, averaged over the drawn market's paths."""
    every = max(1, drawn.steps // _DATES)
    steps = real_steps(drawn, Shocks(seed, Bank.SELECTION, 1, 0, _PATHS))
    states = [step.state for step in steps if step.state.step % every == every // 2]
    time = torch.cat([state.time for state in states])
    return error_parts(fitted, drawn, time, torch.cat([state.predictors for state in states]))


def error_parts(
    fitted: Problem, drawn: Problem, time: torch.Tensor, predictors: torch.Tensor
) -> Parts:
    """A premium's error is taken at the sample's mean signals, where no slope's error moves it."""
    before, after = fitted.market.factor_form(), drawn.market.factor_form()
    assert before is not None and after is not None and fitted.estimation is not None
    old, new = (myopic(one)(time, time + 1, predictors).numpy() for one in (fitted, drawn))
    sample = regressors(before.document, dict(fitted.estimation))
    signals = before.signals(predictors).numpy() - sample.means[sample.signals]
    premium_errors = (
        after.coefficients(time, predictors).premium - before.coefficients(time, predictors).premium
    ).numpy()
    slope_errors = after.slopes - before.slopes
    levels = ((premium_errors - signals @ slope_errors) * (new - old)).mean(0)
    slopes = slope_errors * (signals.T @ (new - old)) / len(signals)
    covariance_error = after.loadings @ after.loadings.T - before.loadings @ before.loadings.T
    risk = -fitted.risk_aversion / 2 * ((new - old) @ covariance_error * (new + old)).sum(1).mean()
    return {
        "premia": {
            f"premium of {asset}": 1e4 * float(part)
            for asset, part in zip(before.assets, levels, strict=True)
        },
        "slopes": {
            f"slope of {before.assets[j]} on {before.predictors[i]}": 1e4 * float(part)
            for (i, j), part in np.ndenumerate(slopes)
        },
        "covariance": {"covariance": 1e4 * float(risk)},
    }


def shares(draws: Sequence[Parts]) -> tuple[dict[str, float], dict[str, float]]:
    """The share of each kind of estimate in the sum over all draws, and the leading estimates'."""
    kinds: dict[str, float] = defaultdict(float)
    singles: dict[str, float] = defaultdict(float)
    for parts in draws:
        for kind, named in parts.items():
            for name, part in named.items():
                kinds[kind] += part
                singles[name] += part
    total = sum(kinds.values())
    if not total > 1e-6:  # the limits fix the weights whatever the market
        return {}, {}

    def ranked(parts: dict[str, float]) -> dict[str, float]:
        order = sorted(parts, key=lambda name: -parts[name])
        return {name: parts[name] / total for name in order[:_LEADING]}

    return ranked(kinds), ranked(singles)
