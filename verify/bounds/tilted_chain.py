"""Sequences of a Markov chain's outcomes, drawn so that the rare ones are measured too.

Proof: docs/markets.md, "Rare sequences".
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from samegrid.model.constraints import Array

_DRAWS_A_TILT = 1024


class Chain(NamedTuple):
    """Of S outcomes. ``moves`` has a row for each, or one row if steps are independent."""

    start: Array  # (S,)
    moves: Array


def tilted_sequences(
    chain: Chain, tilts: Array, generator: np.random.Generator
) -> tuple[np.ndarray, Array]:
    """Sequences (dates, N), and the real chance that each stands for. Under each of the ``tilts``,
    (·, dates, S), a sequence's chance is in proportion to its real one times ``exp(Σ tilt)``."""
    count, dates, size = tilts.shape
    with np.errstate(divide="ignore"):
        start, moves = np.log(chain.start), np.log(chain.moves)
    ahead = tilts.copy()  # the log mean of exp(Σ tilt) from a date on, given that date's outcome
    for date in reversed(range(dates - 1)):
        ahead[:, date] += logsumexp(moves + ahead[:, date + 1, None], axis=2)
    law = np.arange(count).repeat(_DRAWS_A_TILT)
    outcomes, sums = np.zeros((dates, len(law)), dtype=int), np.zeros((count, len(law)))
    for date in range(dates):
        rows = moves if date else start[None]
        edges = softmax(rows + ahead[:, date, None], axis=2).cumsum()  # row r runs from r to r + 1
        row = law * len(rows) + outcomes[date - 1] % len(rows)
        drawn = edges.searchsorted(row + generator.random(len(law))) - row * size
        outcomes[date] = drawn.clip(0, size - 1)
        sums += tilts[:, date, outcomes[date]]
    densities = sums - logsumexp(start + ahead[:, 0], axis=1)[:, None]
    return outcomes, np.exp(-logsumexp(densities, axis=0)) / _DRAWS_A_TILT
