"""Checksums of a market's estimates, by which a figure that was changed afterwards is known.

A figure has one checksum under its owners' names and one under their positions, so that assets
may be renamed, or reordered and removed.
"""

import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

FigureKey = tuple[str, tuple[int, ...]]
"""A kind of figure and its index, such as ``("slope", (predictor, asset))``."""


class _Entry(NamedTuple):
    kind: str
    place: tuple[int, ...]
    names: tuple[str, ...]
    value: Any

    def checksums(self) -> set[str]:
        value = " ".join(f"{number:z.12g}" for number in np.ravel(self.value).tolist())
        texts = (f"{self.kind} {list(owners)} {value}" for owners in (self.names, self.place))
        return {f"{zlib.crc32(text.encode(errors='replace')) >> 4:07x}" for text in texts}

    def label(self) -> str:
        kind = self.kind.removeprefix("predictor_").replace("_", " ")
        return f"the {kind}" + f" of {' on '.join(self.names[::-1])}" * bool(self.names)


def checksums(market: dict[str, Any], record: dict[str, Any]) -> str:
    """The estimation record's ``checksums``, for a checked market as it was estimated."""
    return " ".join(
        sorted({one for entry in _entries(market, record) for one in entry.checksums()})
    )


def changed_figures(market: dict[str, Any], record: dict[str, Any]) -> dict[FigureKey, str]:
    """The figures that are no longer the estimates, each with its name in words."""
    if "checksums" not in record:
        return {}
    known = set(record["checksums"].split())
    changed = (entry for entry in _entries(market, record) if not entry.checksums() & known)
    return {(entry.kind, entry.place): entry.label() for entry in changed}


def _entries(market: dict[str, Any], record: dict[str, Any]) -> Iterator[_Entry]:
    assets, predictors = market["assets"], market["predictors"]
    yield _Entry("sample_length", (), (), record["years"])
    for kind in ("premium", "volatility"):
        yield from (_Entry(kind, (i,), (name,), market[kind][i]) for i, name in enumerate(assets))
    for j, entry in enumerate(predictors):
        for i, asset in enumerate(assets):
            yield _Entry("slope", (j, i), (entry["name"], asset), entry["slope"][i])
        yield _Entry("mean_reversion", (j,), (entry["name"],), entry["mean_reversion"])
        for key in ("mean", "volatility"):
            yield _Entry(f"predictor_{key}", (j,), (entry["name"],), entry[key])
    parts = [market["correlation"], market["predictor_correlation"]]
    parts += [entry["correlation"] for entry in predictors]
    correlations = np.sort(np.concatenate([np.ravel(part) for part in parts]))
    yield _Entry("correlation_matrix", (), (), correlations[correlations < 1])
