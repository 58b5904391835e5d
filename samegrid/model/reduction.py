"""The linear rows and gross exposure as one polyhedron, with one floor and one cap a variable."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Reduction:
    """The variables are the weights, or if ``split`` their long parts and then their short parts.

    A *side* is one of the 2n directions ``-π_i`` and ``+π_i``, and the tightest row on it bounds
    it. The rows of ``matrix`` are: if ``split``, a floor for each part; one for each side in
    ``bounded``; the ``general`` rows; and if ``split``, gross exposure.
    """

    split: bool
    matrix: Array
    on_side: Indices  # (2n, ·): the rows on each side, padded with -1
    bounded: Indices
    general: Indices

    @classmethod
    def of(cls, linear: Array, split: bool) -> "Reduction":
        assets = linear.shape[1]
        single = np.count_nonzero(linear, axis=1) == 1
        members: list[list[int]] = [[] for _ in range(2 * assets)]
        for row, asset in zip(*np.nonzero(linear * single[:, None]), strict=True):
            members[asset + assets * int(linear[row, asset] > 0)].append(row)
        width = 1 + max(map(len, members))
        on_side = np.array([rows + [-1] * (width - len(rows)) for rows in members])
        bounded, general = np.flatnonzero(on_side[:, 0] >= 0), np.flatnonzero(~single)
        if split:
            parts = np.eye(2 * assets)
            caps = np.roll(parts, assets, axis=1)[bounded]  # a floor on π caps its short part
            joint = np.hstack([linear[general], -linear[general]])
            matrix = np.vstack([-parts, caps, joint, np.ones(2 * assets)])
        else:
            sides = np.vstack([-np.eye(assets), np.eye(assets)])
            matrix = np.vstack([sides[bounded], linear[general]])
        return cls(split, matrix + 0.0, on_side, bounded, general)

    def limits(self, limits: Array, scales: Array, gross: Array) -> tuple[Array, Indices]:
        """The limits of ``matrix``, and the linear row that bounds each side in ``bounded``.

        ``limits`` (N, linear rows) and ``gross`` (N, 1) are the feasible set's own.
        """
        padded = np.pad(limits / scales, ((0, 0), (0, 1)), constant_values=np.inf)[:, self.on_side]
        sides, tightest = padded.min(axis=2), padded.argmin(axis=2)
        owners = self.on_side[self.bounded, tightest[:, self.bounded]]
        bounds, general = sides[:, self.bounded], limits[:, self.general]
        if self.split:
            return np.hstack([sides.clip(max=0), bounds.clip(min=0), general, gross]), owners
        return np.hstack([bounds, general]), owners
