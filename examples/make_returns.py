"""Writes returns.csv: forty years of invented monthly returns. No figure in it is a market's."""

from pathlib import Path

import numpy as np
import pandas as pd

MONTHS, MEAN_LOG_YIELD = 480, -3.5


def history() -> pd.DataFrame:
    stock, bond, own, rate = np.random.default_rng(0).normal(size=(MONTHS, 4)).T
    # The yield's distance from its mean falls when stocks rise, and predicts the next return.
    distance, bills = np.zeros(MONTHS + 1), np.full(MONTHS + 1, 0.002)
    for month in range(MONTHS):
        distance[month + 1] = 0.97 * distance[month] + 0.028 * (own[month] - stock[month])
        bills[month + 1] = 0.002 + 0.95 * (bills[month] - 0.002) + 0.0001 * rate[month]
    columns = {
        "date": pd.date_range("1985-01-31", periods=MONTHS, freq="ME"),
        "stocks": bills[1:] + 0.006 + 0.015 * distance[:-1] + 0.045 * stock,
        "bonds": bills[1:] + 0.002 + 0.02 * bond,
        "bills": bills[1:],
        "dividend_yield": np.exp(MEAN_LOG_YIELD + distance[1:]),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    history().to_csv(Path(__file__).with_name("returns.csv"), index=False, float_format="%.6f")
