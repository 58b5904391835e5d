"""How often ``fit`` rejects a history that is Gaussian: ``python -m benchmarks.false_alarms``.

The assets are independent, which is the hardest case. The rate is noise round a constant, and the
predictor is persistent and moves against the first asset, as a dividend yield does.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from samegrid.files.remarks import Remarks
from samegrid.history import FitRequest
from samegrid.history.diagnostics import model_tests
from samegrid.history.sample import read_sample

HISTORIES = 500  # without a predictor, and as many with one
PERIODS, ASSETS = (14, 60, 840), (1, 10, 50)


def false_alarms(periods: int, assets: int, predictor: bool) -> float:
    random = np.random.default_rng([periods, assets, predictor])
    months = pd.date_range("1900-01-31", periods=periods + predictor, freq="ME")
    names = [f"asset{i}" for i in range(assets)]
    frame = pd.DataFrame(random.normal(0, 0.04, (len(months), assets + 1)), months, [*names, "y"])
    predictors = ["y"] * predictor
    request = FitRequest(frame, names, "log", predictors=predictors, rate=0.0, shrink=True)
    template, failed = read_sample(request, Remarks()), 0
    for _ in range(HISTORIES):
        shocks = random.standard_normal((periods + 1, assets + 2))
        signal = lfilter([1], [1, -0.98], 0.3 * shocks[:, -1] - 0.95 * shocks[:, 0])[:, None]
        sample = replace(
            template,
            excess_returns=0.005 + 0.04 * shocks[1:, :assets],
            rates=0.002 + 0.003 * shocks[1:, -2],
            lagged=signal[:-1, : len(predictors)],
            current=signal[1:, : len(predictors)],
        )
        failed += any(test.finding for test in model_tests(sample))
    return failed / HISTORIES


def main() -> None:
    print(f"| months | {' | '.join(f'{count} assets' for count in ASSETS)} |")
    for periods in PERIODS:
        cells = (
            f"{np.mean([false_alarms(periods, count, signal) for signal in (False, True)]):.1%}"
            for count in ASSETS
        )
        print(f"| {periods} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
