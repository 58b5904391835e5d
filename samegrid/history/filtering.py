"""The chances of hidden regimes along a history, by the filter that a policy is trained with."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from samegrid.history.predictors import Predictor
from samegrid.history.sample import Sample
from samegrid.model.regime_market import RegimeMarket


def filtered_chances(market: dict[str, Any], sample: Sample) -> np.ndarray:
    """Each regime's chance in each period and in the one after, (periods + 1, regimes).

    ``market`` is a checked section with the sample's assets and predictors, and its ``start`` is
    the first row. Every later row rests on the periods before it alone. A period that is not
    complete tells nothing.
    """
    model = RegimeMarket(market, 1 / sample.per_year)
    chances = [np.array([market["start"][name] for name in model.names])]
    observed = torch.tensor(np.hstack([sample.excess_returns, sample.current]))[:, None, :, None]
    for lagged, outcome, complete in zip(sample.lagged, observed, sample.complete, strict=True):
        if not complete:
            chances.append(chances[-1] @ model.switches)
            continue
        state = torch.tensor(np.append(lagged, chances[-1][1:]))[None]
        after = model.predictors_after(state, model.means(state), outcome)
        chances.append(model.chances(after[..., 0])[0].numpy())
    return np.array(chances)


def with_chances(sample: Sample, market: dict[str, Any], first: int) -> Sample:
    """The sample with the predictors that a policy sees in ``market``, from row ``first`` on.

    ``market`` was fitted to the rows before that, which get NaN. One without regimes adds nothing.
    """
    if "regimes" not in market:
        return sample
    later = filtered_chances(market, sample.rows(np.arange(len(sample.labels)) >= first))[:, 1:]
    chances = np.vstack([np.full((first, later.shape[1]), np.nan), later])
    names = RegimeMarket(market, 1 / sample.per_year).predictors[len(sample.predictors) :]
    return replace(
        sample,
        predictors=[*sample.predictors, *(Predictor(name, (), False) for name in names)],
        lagged=np.hstack([sample.lagged, chances[:-1]]),
        current=np.hstack([sample.current, chances[1:]]),
    )
