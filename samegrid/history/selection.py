"""Which series are the assets."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from typing import TypeVar

import pandas as pd

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheets import as_text
from samegrid.history.quotes import daily_range, is_close
from samegrid.history.request import FitRequest, Names
from samegrid.history.series import Series
from samegrid.history.table import Table, unknown_column
from samegrid.model.market_file import MAX_ASSETS

Found = TypeVar("Found")


def choose_assets(
    table: Table, request: FitRequest, taken: list[Series], remarks: Remarks
) -> list[Series]:
    """Those asked for, or all that are offered but those ``taken`` by the rate and predictors."""
    # In a long table, the members own the series.
    if request.id and not any(s.label.owner != s.table.stem for s in table.series):
        raise unknown_column("--id", request.id, [table])
    if request.columns is None:
        chosen, by_field = _offered(table, taken, remarks), set[Series]()
    else:
        chosen, by_field = _asked_for(table, request.columns, taken)
    if request.members is not None and chosen:
        known = [name for s in chosen for name in (s.name, s.label.owner)]
        members = pick(request.members, list(dict.fromkeys(known)), "--members")
        chosen = [s for name in members for s in chosen if name in (s.name, s.label.owner)]
    # One field of each owner goes by the owner's name; several need their own.
    owners = Counter(series.label.owner for series in chosen)
    chosen = [
        replace(s, name=s.label.owner) if s in by_field and owners[s.label.owner] == 1 else s
        for s in chosen
    ]
    if not chosen:
        fields = list(dict.fromkeys(s.label.field or s.name for s in table.series))
        raise InputError(
            f"{table.source} leaves no asset to fit. Name the columns to use with --columns; it "
            f"has {listing(fields, 12)}."
        )
    if len(chosen) > MAX_ASSETS:
        raise InputError(
            f"{table.source} has {len(chosen)} assets; the limit is {MAX_ASSETS}. Choose some with "
            "--columns or --members."
        )
    entries.distinct([series.name for series in chosen], "--columns")
    return chosen


def pick(given: Names, known: list[str], flag: str) -> list[str]:
    """Some of the ``known`` names, in any case."""
    spelled = {name.lower(): name for name in known} | {name: name for name in known}

    def find(name: str) -> str | None:
        return spelled.get(as_text(name)) or spelled.get(as_text(name).lower())

    def refusal(name: str) -> InputError:
        return InputError(f"{flag}: {name!r} is not among the assets. {suggestion(name, known)}")

    return _each(given, find, refusal)


def _each(
    given: Names, find: Callable[[str], Found | None], refusal: Callable[[str], InputError]
) -> list[Found]:
    """Look up a list of names, or a text that separates them by commas that they may also hold."""
    pieces, longest = (given.split(","), 4) if isinstance(given, str) else (list(given), 1)
    results = []
    while pieces:
        for count in range(min(len(pieces), longest), 0, -1):
            if found := find(",".join(pieces[:count]).strip()):
                results.append(found)
                break
        if not found and pieces[0].strip():
            raise refusal(pieces[0].strip())
        pieces = pieces[count:]
    return results


def _asked_for(
    table: Table, columns: Names, taken: list[Series]
) -> tuple[list[Series], set[Series]]:
    """The series that ``columns`` names, and those of them that it names only by their field."""
    by_field: set[Series] = set()

    def find(name: str) -> list[Series]:
        if known := table.find(name):
            return [table[known]]
        owned = [s for s in table.with_field(name) if not _among(s, taken)] if name else []
        by_field.update(owned)
        return owned

    found = _each(columns, find, lambda name: unknown_column("--columns", name, [table]))
    return [series for group in found for series in group], by_field


def _among(series: Series, others: list[Series]) -> bool:
    return any(
        (other.table, other.column, other.label.owner)
        == (series.table, series.column, series.label.owner)
        for other in others
    )


def _offered(table: Table, taken: list[Series], remarks: Remarks) -> list[Series]:
    offered = [table[series.name] for series in table.series if series.is_offered]
    if used := [series for series in offered if _among(series, taken)]:
        names = listing([series.name for series in used])
        remarks.note(f"Not assets, since the rate or a predictor uses them: {names}.")
    usable = [series for series in offered if series not in used and series.holds_figures()]
    if unusable := [s.name for s in offered if s not in used and s not in usable]:
        remarks.warn(f"columns with no figures are left out: {listing(unusable)}.")
    chosen = [
        series
        for _, group in groupby(usable, key=lambda series: series.table)
        for series in _without_ranges(list(group), remarks)
    ]
    seen = {(series.table, series.column) for series in (*chosen, *taken, *offered)}
    if rest := [s.label.field or s.name for s in table.series if (s.table, s.column) not in seen]:
        remarks.note(
            f"Not used, unless --columns names them: {listing(list(dict.fromkeys(rest)))}."
        )
    return chosen


def _without_ranges(group: list[Series], remarks: Remarks) -> list[Series]:
    """Stop one asset's open, high, low and close from passing as four assets."""
    if len(group) < 3 or len({s.column for s in group}) == 1 or is_close(group[0].label.field):
        return group
    first = pd.concat([series.read().values for series in group[:6]], axis=1, sort=True)
    if (found := daily_range(first.to_numpy())) is None:
        return group
    high, low, close = found
    ranges = (
        f"{group[high].name} and {group[low].name} in {group[0].table.source} look like the high "
        "and low of one asset"
    )
    if close is None or len(group) > 9:
        raise InputError(f"{ranges}. Name the closing prices with --columns.")
    others = listing([series.name for series in group if series is not group[close]])
    remarks.warn(
        f"{ranges}, and {group[close].name} like its close, which is fitted. Left out, unless "
        f"--columns names them: {others}."
    )
    return [replace(group[close], name=group[close].table.stem)]
