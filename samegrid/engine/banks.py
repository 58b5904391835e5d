"""Brownian banks: streams of shocks addressed by (seed, bank, step, block).

Proof: docs/method.md, "Confidence", needs the banks to be independent.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

_CPU = torch.device("cpu")
_BLOCK_PATHS = 128
_GPU_BLOCK_PATHS = 8192  # one kernel launch fills a block
_WINDOW_DATES = 8


class Bank(IntEnum):
    """Each bank has its own key in the seed sequence, so no two share a stream."""

    TRAINING = 0
    SELECTION = 1
    CALIBRATION = 2
    TEST = 3
    STATES = 4  # all else: the states to audit, far paths, a policy's examination, the report


@dataclass(frozen=True)
class Shocks:
    """Paths ``first`` to ``first + count`` of one step of a bank.

    ``step`` is the optimiser's step in the training bank; in the calibration and test banks it
    is 0 for the whole horizon and 1 + i for the i-th audited state. A path's numbers depend on
    its address alone, not on which other paths are drawn with it. CPUs and GPUs draw different
    numbers.
    """

    seed: int
    bank: Bank
    step: int
    first: int
    count: int
    device: torch.device = _CPU

    def split(self, size: int) -> list["Shocks"]:
        """Consecutive runs of at most ``size`` paths."""
        stop = self.first + self.count
        return [
            replace(self, first=first, count=min(size, stop - first))
            for first in range(self.first, stop, size)
        ]

    def share(self, rank: int, ranks: int) -> "Shocks":
        """One rank's part; the parts differ in size by at most one path."""
        start, stop = (self.count * edge // ranks for edge in (rank, rank + 1))
        return replace(self, first=self.first + start, count=stop - start)

    def stream(self, dates: int, width: int) -> tuple[Tensor, Iterator[Tensor]]:
        """A uniform number for each path, and then standard normals (count, width) date by date."""
        size = _BLOCK_PATHS if self.device.type == "cpu" else _GPU_BLOCK_PATHS
        blocks = range(self.first // size, (self.first + self.count - 1) // size + 1)
        sources = [
            _Source(
                np.random.SeedSequence(self.seed, spawn_key=(int(self.bank), self.step, block)),
                self.device,
            )
            for block in blocks
        ]
        own = slice(self.first % size, self.first % size + self.count)

        def normals() -> Iterator[Tensor]:
            for first in range(0, dates, _WINDOW_DATES):
                shape = len(sources), min(_WINDOW_DATES, dates - first), size, width
                window = torch.empty(shape, dtype=torch.float64, device=self.device)
                for source, block in zip(sources, window, strict=True):
                    source.fill_normal(block)
                for date in window.unbind(1):
                    yield date.reshape(-1, width)[own]

        return torch.cat([source.uniform(size) for source in sources])[own], normals()


def joined_stream(
    runs: Sequence[Shocks], dates: int, width: int
) -> tuple[Tensor, Iterator[Tensor]]:
    """``Shocks.stream`` of several runs of paths, side by side."""
    uniforms, streams = zip(*(run.stream(dates, width) for run in runs), strict=True)
    noises = streams[0] if len(runs) == 1 else map(torch.cat, zip(*streams, strict=True))
    return torch.cat(uniforms), noises


class _Source:
    """One block's generator, on the device that will use the numbers."""

    def __init__(self, seeds: np.random.SeedSequence, device: torch.device) -> None:
        self.device = device
        self.host = np.random.Generator(np.random.SFC64(seeds))
        self.generator = None
        if device.type == "cuda":
            self.generator = torch.Generator(device).manual_seed(int(self.host.integers(2**63)))

    def uniform(self, count: int) -> Tensor:
        if self.device.type == "cpu":
            return torch.from_numpy(self.host.random(count))
        return torch.rand(count, dtype=torch.float64, device=self.device, generator=self.generator)

    def fill_normal(self, block: Tensor) -> None:
        if self.device.type == "cpu":
            self.host.standard_normal(out=block.numpy())
        else:
            block.normal_(generator=self.generator)
