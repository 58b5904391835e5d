"""What each strategy earned, and how much of a difference between two could be luck."""

import math
from collections.abc import Mapping

import numpy as np

from samegrid.backtest.account import Account

FEWEST_PERIODS = 24
"""With fewer, no standard error is given."""
_RESAMPLES = 1000

Figures = dict[str, float]


def performance(account: Account, per_year: int, risk_aversion: float) -> Figures:
    """Annual rates, as decimals."""
    wealth = np.cumprod([1.0, *(1 + np.array(account.returns))])
    figures = _averages(_records(account), per_year, risk_aversion)
    return figures | {"max_drawdown": float((1 - wealth / np.maximum.accumulate(wealth)).max())}


def differences(
    accounts: Mapping[str, Account], base: str, per_year: int, risk_aversion: float, seed: int
) -> dict[str, dict[str, Figures]]:
    """``base`` less each other strategy: a ``difference`` and a ``standard_error`` by measure.

    The errors come from a circular block bootstrap that gives every strategy the same periods. A
    drawdown depends on the order of the whole history, which blocks break up, so it gets none.
    """
    records = {name: _records(account) for name, account in accounts.items()}
    count = len(accounts[base].returns)
    blocks = _resampled_periods(count, seed) if count >= FEWEST_PERIODS else []
    resampled = {
        name: [_averages(record[:, periods], per_year, risk_aversion) for periods in blocks]
        for name, record in records.items()
    }
    whole = {name: performance(each, per_year, risk_aversion) for name, each in accounts.items()}

    def error(name: str, measure: str) -> float:
        ruined = min(accounts[name].returns + accounts[base].returns) <= -1
        if ruined or not blocks or measure not in resampled[base][0]:
            return math.nan
        pairs = zip(resampled[base], resampled[name], strict=True)
        return float(np.std([ours[measure] - theirs[measure] for ours, theirs in pairs], ddof=1))

    return {
        name: {
            measure: {
                "difference": whole[base][measure] - value,
                "standard_error": error(name, measure),
            }
            for measure, value in whole[name].items()
        }
        for name in accounts
        if name != base
    }


def _records(account: Account) -> np.ndarray:
    return np.array([account.returns, account.turnover, account.costs])


def _averages(records: np.ndarray, per_year: int, risk_aversion: float) -> Figures:
    returns, turnover, costs = records
    growth = equivalent = -math.inf
    if returns.min() > -1:
        logs, power = np.log1p(returns), 1 - risk_aversion
        growth = equivalent = float(logs.mean())
        if power:
            equivalent = float(np.logaddexp.reduce(power * logs) - math.log(len(logs))) / power
    spread = float(returns.std(ddof=1)) if len(returns) > 1 else math.nan
    return {
        "return": math.expm1(per_year * growth),
        "volatility": math.sqrt(per_year) * spread,
        "certainty_equivalent": math.expm1(per_year * equivalent),
        "turnover": per_year * float(turnover.mean()),
        "costs": per_year * float(costs.mean()),
    }


def _resampled_periods(count: int, seed: int) -> list[np.ndarray]:
    length = math.ceil(count ** (1 / 3))
    starts = np.random.default_rng(seed).integers(count, size=(_RESAMPLES, -(-count // length), 1))
    return [(row + np.arange(length)).ravel()[:count] % count for row in starts]
