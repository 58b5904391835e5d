"""Moves that look like splits or typing errors, sought row by row before any resampling."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from samegrid.files.remarks import Remarks, listing

_SPLITS = (2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50)
_UNITS = (100, 1000)
_LARGEST_MOVE = 0.6  # as a log return


@dataclass(frozen=True, eq=False)
class RowReturns:
    """An asset's log return in each row. Only unadjusted prices ``may_split``."""

    name: str
    values: pd.Series
    may_split: bool


def warn_of_jumps(
    moves: RowReturns, start: pd.Timestamp, end: pd.Timestamp, remarks: Remarks
) -> None:
    used = moves.values[np.isfinite(moves.values)].loc[start:end]
    usual = float(used[used != 0].abs().median())
    found = []
    for date, move in used[used.abs() > max(0.3, 8 * usual)].items():
        cause = _cause(move, usual) if moves.may_split else ""
        if cause or abs(move) > _LARGEST_MOVE:
            found.append(f"{np.expm1(min(move, 50)):+.0%} on {date:%Y-%m-%d}{cause}")
    if found:
        remarks.warn(
            f"{moves.name} moves by {listing(found, 4)}, and is fitted as it stands. Unless the "
            "market really moved so, correct the cell, or use prices adjusted for splits."
        )


def _cause(move: float, usual: float) -> str:
    """``usual`` is the size of an ordinary move, which blurs the ratio."""
    # Crashes of a third are common enough that only a close match counts.
    if abs(move + np.log(1.5)) < min(0.04, 3 * usual) and usual < 0.025:
        return " (like a 3-for-2 split)"
    ratio = min(_SPLITS + _UNITS, key=lambda ratio: abs(abs(move) - np.log(ratio)))
    if abs(abs(move) - np.log(ratio)) > min(0.15, max(0.03, 4 * usual)):
        return ""
    if ratio in _UNITS:
        return " (like a change of unit)"
    return f" (like a {ratio}-for-1 split)" if move < 0 else f" (like a 1-for-{ratio} split)"
