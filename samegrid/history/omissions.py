"""Notes on the periods that a sample leaves out, and warnings about odd returns in the rest."""

import numpy as np
import pandas as pd

from samegrid.files.remarks import Remarks, counted, listing
from samegrid.history.assets import Assets
from samegrid.history.jumps import warn_of_jumps
from samegrid.history.periods import Calendar


def missing_returns(assets: Assets, inside: np.ndarray) -> dict[str, np.ndarray]:
    known = ~np.isnan(assets.returns)
    begun = np.maximum.accumulate(known)
    lasting = np.maximum.accumulate(known[::-1])[::-1]
    reasons = {"not covered in full by the file": inside & ~known.any(axis=1)}
    for wording, absent in (
        ("before the first return of", ~begun),
        ("after the last return of", ~lasting),
        ("no return for", ~known & begun & lasting),
    ):
        absent = absent & (inside & known.any(axis=1))[:, None]
        worst_first = np.argsort(-absent.sum(axis=0), kind="stable")
        names = [assets.names[index] for index in worst_first if absent[:, index].any()]
        reasons[f"{wording} {listing(names, 5)}"] = absent.any(axis=1)
    return reasons


def account_for(
    calendar: Calendar, offered: np.ndarray, reasons: dict[str, np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """The periods kept, and a sentence for each reason that was the first to remove some."""
    kept, sentences = offered.copy(), []
    for reason, removed in reasons.items():
        indices = np.flatnonzero(kept & removed)
        if len(indices):
            count = counted(len(indices), calendar.every)
            sentences.append(f"Left out {count} ({period_spans(calendar, indices)}): {reason}.")
        kept &= ~removed
    return kept, sentences


def period_spans(calendar: Calendar, indices: np.ndarray) -> str:
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return listing([" to ".join(map(calendar.label, sorted({r[0], r[-1]}))) for r in runs], 5)


def note_day_count(calendar: Calendar, kept: np.ndarray, remarks: Remarks) -> None:
    remarks.note(f"A year is taken to have {calendar.per_year} days of trading.")
    days_spanned = np.diff(calendar.periods.asi8)[kept[1:]]
    found = 365.25 / days_spanned.mean()
    if abs(found / calendar.per_year - 1) > 0.06:
        remarks.warn(
            f"the sample has about {found:.0f} days a year, not {calendar.per_year}, so annual "
            "figures are off in proportion. --every week or --every month avoids this."
        )


def warn_of_odd_returns(assets: Assets, kept: np.ndarray, remarks: Remarks) -> None:
    dates, used = assets.calendar.dates, np.flatnonzero(kept)
    start, end = dates[used[0] - 1] + pd.Timedelta(days=1), dates[used[-1]]
    for moves, returns in zip(assets.moves, assets.returns[kept].T, strict=True):
        warn_of_jumps(moves, start, end, remarks)
        if (still := int((returns == 0).sum())) > max(5, len(returns) / 5):
            remarks.warn(
                f"{moves.name} does not move in {still} of {len(returns)} periods. If those cells "
                "only fill gaps, empty them."
            )
