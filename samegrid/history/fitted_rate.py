"""The problem file's ``rate``, and the ``rate_slope`` of a moving one."""

from typing import NamedTuple

import numpy as np

from samegrid.files.remarks import Remarks
from samegrid.history.regression import Estimates, regress
from samegrid.history.sample import Sample
from samegrid.history.short_rate import SHORT_RATE

_LARGE_SURPRISE = 0.03  # a volatility


class FittedRate(NamedTuple):
    level: float  # with the short rate at its mean
    slopes: dict[str, float]  # by predictor
    surprise: float  # the annual volatility of what cash earned beyond that

    def __str__(self) -> str:
        moves = (f", plus {slope:.3g} × ({name} - its mean)" for name, slope in self.slopes.items())
        return f"{self.level:.2%}{''.join(moves)}"


def fitted_rate(sample: Sample, found: Estimates) -> FittedRate:
    """What cash earned, regressed on the short rate. Without inflation the slope is exactly 1."""
    moving = np.array([predictor == SHORT_RATE for predictor in sample.predictors], dtype=bool)
    fit = regress(sample.rates[:, None] * sample.per_year, sample.lagged[:, moving])
    return FittedRate(
        fit.fitted(found.mean.value[moving]).value.item(),
        {SHORT_RATE.name: fit.slopes.item()} if moving.any() else {},
        fit.deviation.item() / np.sqrt(sample.per_year),
    )


def remark_on_real_cash(rate: FittedRate, remarks: Remarks) -> None:
    (remarks.warn if rate.surprise > _LARGE_SURPRISE else remarks.note)(
        "In the model, what cash earns over a step is known in real terms. In the history it "
        f"strayed from that with a volatility of {rate.surprise:.1%} a year, which is left out."
    )
