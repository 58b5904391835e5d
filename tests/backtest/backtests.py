"""Short ways to run a backtest, and its accounts kept independently in money."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from checkout import TESTS

import samegrid_workflows as jobs

CASES = Path(__file__).parent / "cases"
READING_CASES = TESTS / "history" / "cases"
HISTORY, TWO, MIX = (CASES / name for name in ("history.csv", "two.yaml", "mix.csv"))
UNTRAINED = {"dual": {"steps": 0}, "policy": {"steps": 0}, "selection_paths": 16}


def backtest(history=HISTORY, problem=TWO, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the result keeps them
        defaults = {"start": "2015-01", "rate": 0.02, "recipe": UNTRAINED}
        return jobs.backtest(history, problem, **defaults | options)


def frame(path=HISTORY):
    return pd.read_csv(path, index_col="date", parse_dates=True)


def figures(result, name):
    """The annual return and the worst drawdown, in percent as they are printed."""
    return (100 * result.figures.loc[name, ["return", "max_drawdown"]]).round(2).tolist()


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def in_money(returns, targets, cost=0.0):
    """Simple returns. ``targets`` has weights for each row, or None to hold."""
    amounts, cash, values = np.zeros(returns.shape[1]), 1.0, [1.0]
    for row, target in zip(returns.to_numpy(), targets, strict=True):
        if target is not None:
            target, left = np.array(target), values[-1]
            for _ in range(20):
                left = values[-1] - cost * np.abs(left * target - amounts).sum()
            amounts, cash = left * target, left * (1 - target.sum())
        amounts, cash = amounts * (1 + row), cash * np.exp(0.02 / 12)
        values.append(amounts.sum() + cash)
    return np.diff(values) / values[:-1]
