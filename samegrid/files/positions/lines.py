"""Which lines of a table are positions, and which are totals, titles or footers."""

import re
from itertools import groupby

import numpy as np

from samegrid.errors import InputError, suggestion
from samegrid.files.numerals import is_number
from samegrid.files.positions.columns import Sizes
from samegrid.files.positions.securities import CASH, Shares, is_cash
from samegrid.files.positions.tables import PositionTable
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheets import as_text, name_key

_TOTAL = re.compile(r"(\w+ )?(sub-?)?totals?:?|sum(me)?|gesamt(summe)?", re.IGNORECASE)
_MAYBE_TOTAL = re.compile(r".*(total|gesamt|summe|net assets|account value).*", re.IGNORECASE)


def position_lines(table: PositionTable, sizes: Sizes, remarks: Remarks) -> dict[int, Shares]:
    """The assets of each line that is a position, and not a title, total or footer."""
    held: dict[int, Shares] = {}
    unknown, totals = [], []
    for line, (names, figure) in enumerate(zip(table.names, sizes.figures, strict=True)):
        cells, place = table.sheet.cells[table.rows[line]], table.sheet.place(table.rows[line])
        shares = next(filter(None, map(table.securities.shares, names)), None)
        words = [as_text(cell) for cell in cells]
        if not table.securities.shares(names[0]) and any(map(_TOTAL.fullmatch, words)):
            totals.append(line)
        elif np.isnan(figure):
            is_title = (cells != "").sum() == 1 and sum(map(bool, table.headings)) > 2
            if shares and CASH not in shares and not is_title:
                shown = repr(words[sizes.column][:40]) if words[sizes.column] else "an empty cell"
                raise InputError(
                    f"{place} ({table.name(line)}): {shown} is not a number. Correct it, or "
                    "write 0."
                )
            if words[sizes.column] or any(map(is_number, cells[table.figure_columns])):
                remarks.warn(f"{place} has no figure under {sizes.label}, and is left out.")
        elif shares or is_cash(names):
            held[line] = shares or {CASH: 1.0}
        elif figure:
            unknown.append(line)
    counted = sorted([*held, *(u for u in unknown if not _may_be_total(table, u))])
    unknown = [u for u in unknown if u in counted or not _is_sum(sizes, u, counted)]
    if unknown:
        first, *rest = (table.name(line) for line in unknown)
        others = f" Nor are {listing(list(dict.fromkeys(rest)))}." * bool(rest)
        raise InputError(
            f"{table.sheet.place(table.rows[unknown[0]])}: {first!r} is not an asset of the "
            f"problem.{others} {suggestion(first, table.securities.assets)} To count a security "
            "toward an asset, name the asset in a further column, or for holdings give --map."
        )
    for line in totals:
        if np.isfinite(sizes.figures[line]) and not _is_sum(sizes, line, counted):
            raise InputError(
                f"{table.sheet.place(table.rows[line])}: the total is {sizes.figures[line]:.10g}, "
                f"but the {'values' if sizes.in_money else 'weights'} add up to "
                f"{sizes.figures[counted].sum():.10g}. Correct them, or remove the total."
            )
    _check_subtotals(table, sizes, held)
    return held


def _check_subtotals(table: PositionTable, sizes: Sizes, held: dict[int, Shares]) -> None:
    """A line that names an asset, or cash, may only sum up the securities next to it."""
    for _, group in groupby(held, key=held.get):
        lines = list(group)
        for line in {lines[0], lines[-1]} if lines[1:] else ():
            halves = abs(sizes.figures[lines].sum() - 2 * sizes.figures[line]) <= sizes.rounding
            named = [name_key(table.name(other)) in map(name_key, held[line]) for other in lines]
            among_cash = CASH in held[line] and np.count_nonzero(sizes.figures[lines]) > 2
            if halves and (among_cash or (sum(named) == 1 and named[lines.index(line)])):
                raise InputError(
                    f"{table.sheet.place(table.rows[line])}: {table.name(line)!r} equals the sum "
                    "of the securities next to it. Remove it if it is their total; otherwise merge "
                    "them."
                )


def _may_be_total(table: PositionTable, line: int) -> bool:
    return not any(table.names[line]) or any(map(_MAYBE_TOTAL.fullmatch, table.names[line][:1]))


def _is_sum(sizes: Sizes, line: int, counted: list[int]) -> bool:
    """Whether a figure is the sum of all the lines, or of some just above or below it."""
    above = sizes.figures[[other for other in counted if other < line]]
    below = sizes.figures[[other for other in counted if other > line]]
    sums = np.r_[above[::-1].cumsum(), below.cumsum(), above.sum() + below.sum()]
    tolerance = sizes.rounding * len(counted) + 1e-9 * abs(sizes.figures[line])
    return bool((np.abs(sums - sizes.figures[line]) <= tolerance).any())
