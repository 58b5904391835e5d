"""``fit --regimes``: hidden regimes round a Gaussian fit's predictors, as a problem file."""

import textwrap
from contextlib import suppress
from typing import Any

import numpy as np

from samegrid.errors import InputError
from samegrid.files.problem_text import CONSTRAINTS, flow_yaml, investor, opening_comment
from samegrid.files.remarks import Remarks, counted, printable
from samegrid.history.filtering import filtered_chances
from samegrid.history.fitted_rate import fitted_rate
from samegrid.history.hidden_markov import (
    SPARE_PERIODS_A_REGIME,
    RegimeEstimates,
    annual_switches,
    estimate_regimes,
)
from samegrid.history.regression import Estimates
from samegrid.history.sample import Sample
from samegrid.history.writing import predictor_lines
from samegrid.model.correlation import correlation_of
from samegrid.model.regime_file import check_regimes

MAX_PERIODS = 20_000
_NAMES = {
    2: ("calm", "turbulent"),
    3: ("calm", "unsettled", "turbulent"),
    4: ("calm", "ordinary", "unsettled", "turbulent"),
}
_FEWEST_SPELLS = 3


def fit_regimes(
    sample: Sample, gaussian: Estimates, count: int, remarks: Remarks
) -> tuple[str, str]:
    """The problem file, and its summary."""
    periods, assets = sample.excess_returns.shape
    needed = 2 * count * (assets + len(sample.predictors) + SPARE_PERIODS_A_REGIME)
    if not needed <= periods <= MAX_PERIODS:
        raise InputError(
            f"{count} regimes of {counted(assets, 'asset')} need {needed} to {MAX_PERIODS:,} "
            f"periods, and the history has {counted(periods, sample.every)}. Change --regimes, "
            "--columns or --every."
        )
    shocks = gaussian.shocks(sample.excess_returns, sample.lagged, sample.current, sample.per_year)
    found = estimate_regimes(shocks, assets, count)
    market = _market(sample, gaussian, found)
    try:
        chances = filtered_chances(check_regimes(market)[0], sample)[-1]
    except InputError as error:
        raise InputError(f"the fit of {count} regimes is degenerate: {error}") from None
    market["start"] = dict(zip(market["regimes"], chances.tolist(), strict=True))
    _remark_on(sample, found, remarks)
    _compare_with_fewer(shocks, assets, found, remarks)
    opening = [
        f"Fitted by samegrid fit: {count} hidden regimes, by maximum likelihood on "
        f"{sample.description}.",
        "Figures are annual decimals, and transitions are switches a year. start has the chances "
        f"for the {sample.every} after {sample.labels[-1]}. A certificate does not cover the "
        "errors of these figures, and what timing the regimes earns in the model is no forecast.",
    ]
    lines = [*opening_comment(opening, remarks), investor(min(sample.per_year, 12)), "market:"]
    lines += [textwrap.indent(flow_yaml(market, 8), "  "), CONSTRAINTS]
    return "\n".join(lines), _summary(sample, gaussian, found, market, remarks)


def _market(sample: Sample, gaussian: Estimates, found: RegimeEstimates) -> dict[str, Any]:
    """With equal chances at the start, from which the filter sets out."""
    names, assets = _NAMES[len(found.means)], len(sample.assets)
    log_premium = gaussian.premium.value - gaussian.volatility.value**2 / 2
    cash = fitted_rate(sample, gaussian)
    regimes: dict[str, dict[str, Any]] = {}
    for name, mean, covariance in zip(names, found.means, found.covariances, strict=True):
        volatility = np.sqrt(covariance.diagonal() * sample.per_year)
        correlation = correlation_of((covariance + covariance.T) / 2)
        premium = log_premium + mean[:assets] * sample.per_year + volatility[:assets] ** 2 / 2
        own = regimes[name] = {"premium": premium.tolist()}
        own["volatility"] = volatility[:assets].tolist()
        if assets > 1:
            own["correlation"] = correlation[:assets, :assets].tolist()
        for row, predictor in enumerate(sample.predictors, assets):
            own.setdefault("predictors", {})[predictor.name] = {
                "volatility": float(volatility[row]),
                "correlation": correlation[row, :assets].tolist(),
            }
        if len(sample.predictors) > 1:
            own["predictor_correlation"] = correlation[assets:, assets:].tolist()
    market: dict[str, Any] = {"rate": cash.level, "assets": sample.assets}
    first = regimes[names[0]].pop("predictors", {})  # the section's predictors are the first's
    for index, (name, shock) in enumerate(first.items()):
        shared = {
            "name": name,
            "mean": float(gaussian.mean.value[index]),
            "start": float(sample.current[-1, index]),
            "mean_reversion": float(gaussian.mean_reversion.value[index]),
            "slope": gaussian.slope.value[index].tolist(),
        }
        shared |= {"rate_slope": cash.slopes[name]} if name in cash.slopes else {}
        market.setdefault("predictors", []).append(shared | shock)
    rates = annual_switches(found, sample.per_year).tolist()
    transitions = {
        start: {end: rate for end, rate in zip(names, row, strict=True) if end != start}
        for start, row in zip(names, rates, strict=True)
    }
    start = dict.fromkeys(names, 1 / len(names))
    return market | {"regimes": regimes, "transitions": transitions, "start": start}


def _remark_on(sample: Sample, found: RegimeEstimates, remarks: Remarks) -> None:
    count = len(found.means)
    remarks.note(
        f"{count} regimes raise the log likelihood by {found.gain:.1f} over one, with "
        f"{found.extra_parameters} more parameters."
    )
    if not found.converged:
        remarks.warn("the regimes' likelihood is so flat that the search did not settle.")
    for name, periods, stay in zip(
        _NAMES[count], found.periods, found.switches.diagonal(), strict=True
    ):
        if (spells := periods * (1 - stay)) < _FEWEST_SPELLS - 0.5:
            remarks.warn(
                f"the regime {name} ends about {counted(round(spells), 'time')} in the history, "
                "too seldom to tell how long it lasts. If it marks a break, start after it with "
                "--from."
            )
        elif stay <= periods / len(sample.labels):
            remarks.warn(
                f"the regime {name} does not persist from one {sample.every} to the next, so it "
                "only fattens the tails. --resample does that with no estimates."
            )


def _compare_with_fewer(
    shocks: np.ndarray, assets: int, found: RegimeEstimates, remarks: Remarks
) -> None:
    def score(fit: RegimeEstimates) -> float:
        return float(fit.gain - fit.extra_parameters * np.log(len(shocks)) / 2)

    count, rivals = len(found.means), {1: 0.0}
    for fewer in range(2, count):
        with suppress(InputError):
            rivals[fewer] = score(estimate_regimes(shocks, assets, fewer))
    if rivals[best := max(rivals, key=rivals.__getitem__)] > score(found):
        remarks.warn(
            f"the history does not support {count} regimes: Schwarz's criterion prefers {best}, by "
            f"{rivals[best] - score(found):.1f} in log likelihood. A policy will time what may be "
            f"noise. {f'Give --regimes {best}' if best > 1 else 'Leave out --regimes'}."
        )


def _summary(
    sample: Sample,
    gaussian: Estimates,
    found: RegimeEstimates,
    market: dict[str, Any],
    remarks: Remarks,
) -> str:
    names = [printable(name) for name in sample.assets]
    width = max(len("asset"), *map(len, names))
    lines = [*map(printable, remarks.notes), "", f"Sample: {sample.description}. Annual figures."]
    lines.append(f"Rate: {fitted_rate(sample, gaussian)}")
    for (name, own), periods in zip(market["regimes"].items(), found.periods, strict=True):
        lines += [
            f"Regime {name}: {periods / len(sample.labels):.0%} of the history, in spells of "
            f"{1 / sum(market['transitions'][name].values()):.2g} years; its chance for the next "
            f"{sample.every} is {market['start'][name]:.0%}.",
            f"  {'asset':{width}}  {'premium':>10}  {'volatility':>10}",
        ]
        rows = zip(names, own["premium"], own["volatility"], strict=True)
        lines += [f"  {asset:{width}}  {mean:10.2%}  {size:10.2%}" for asset, mean, size in rows]
    return "\n".join(lines + predictor_lines(sample, gaussian))
