"""Moves too large for a market, sought in the file's own rows before a month can hide them."""

import numpy as np
import pandas as pd

from samegrid.files.remarks import Remarks, listing
from samegrid.history.series import Column

_SPLITS = (1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50)
_SMALLEST_SPLIT, _LARGEST_MOVE = 0.3, 0.6  # as log returns


def warn_of_jumps(moves: Column, start: pd.Timestamp, end: pd.Timestamp, remarks: Remarks) -> None:
    """``moves`` holds a log return for each row; those from ``start`` to ``end`` are used."""
    used = moves.values.loc[start:end].dropna()
    usual = float(used[used != 0].abs().median())
    jumps = used[used.abs() > max(_SMALLEST_SPLIT, 12 * usual)]
    dates = pd.DatetimeIndex(jumps.index).strftime("%Y-%m-%d")
    found = [
        f"{np.expm1(min(move, 50)):+.0%} on {date}{cause}"
        for date, move in zip(dates, jumps, strict=True)
        if (cause := _cause(move, usual)) or abs(move) > _LARGEST_MOVE
    ]
    # In monthly rows the market's own move blurs the ratio, and a split stands out less.
    if not found and used.abs().max() > max(_LARGEST_MOVE, 8 * usual):
        move = used.iloc[int(used.abs().argmax())]
        found = [f"{np.expm1(min(move, 50)):+.0%} on {used.abs().idxmax():%Y-%m-%d}"]
    if found:
        remarks.warn(
            f"{moves.name} moves by {listing(found, 4)}. Look for a split or a mistyped cell: it "
            "is fitted as it stands, so use adjusted prices if it is a split."
        )


def _cause(move: float, usual: float) -> str:
    ratio = min((*_SPLITS, 100, 1000), key=lambda ratio: abs(abs(move) - np.log(ratio)))
    if abs(abs(move) - np.log(ratio)) > max(0.03, 4 * usual):
        return ""
    if ratio >= 100:
        return " (like a change of unit)"
    more, fewer = (3, 2) if ratio == 1.5 else (ratio, 1)
    return (
        f" (like a {more}-for-{fewer} split)" if move < 0 else f" (like a {fewer}-for-{more} split)"
    )
