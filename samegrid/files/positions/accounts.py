"""One table's lines, added up by asset and checked against its own totals."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from samegrid.errors import InputError, suggestion
from samegrid.files.numerals import CURRENCY, is_number
from samegrid.files.positions.columns import Sizes
from samegrid.files.positions.headings import Role
from samegrid.files.positions.securities import CASH, Shares, is_cash
from samegrid.files.positions.tables import PositionTable
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheets import as_text

_TOTAL = re.compile(r"(\w+ )?(sub-?)?totals?:?|sum(me)?|gesamt(summe)?", re.IGNORECASE)
_MAYBE_TOTAL = re.compile(r".*(total|gesamt|summe|net assets|account value).*", re.IGNORECASE)
SLACK = 0.01
"""How far a statement's percentages may miss its values or 100%, by accruals and timing."""


@dataclass(frozen=True, eq=False)
class AccountTotals:
    """Money or weights by asset and ``CASH``. Each of the ``lines`` was rounded by ``rounding``."""

    amounts: Shares
    in_money: bool
    rounding: float
    lines: int


def add_up(table: PositionTable, columns: list[Sizes], remarks: Remarks) -> AccountTotals:
    sizes, source = columns[0], table.sheet.source
    held = _positions(table, sizes, remarks)
    amounts: Shares = defaultdict(float)
    for line, shares in held.items():
        for asset, share in shares.items():
            amounts[asset] += share * sizes.figures[line]
    _check_repeats(table, sizes, list(held))
    kind = "market values" if sizes.in_money else "weights"
    if len(table.figure_columns) > 1 or sizes.in_money:
        headed = table.roles[sizes.column] != Role.UNKNOWN
        why = "by its heading" if headed else "for want of another"
        remarks.note(f"In {source}, {sizes.label} is read as {kind}, {why}.")
    cash = [_name(table, line) for line, shares in held.items() if CASH in shares]
    if cash := [name for name in dict.fromkeys(cash) if name.lower() != "cash"]:
        remarks.note(f"Counted as cash: {listing(cash)}.")
    if columns[1:] and (unlisted := _unlisted_cash(table, *columns[:2], lines=list(held))):
        remarks.note(f"By {columns[1].label}, {unlisted:,.2f} is not listed. It counts as cash.")
        amounts[CASH] += unlisted
    elif sizes.in_money and not columns[1:]:
        _check_one_currency(table, sizes, list(held))
    return AccountTotals(dict(amounts), sizes.in_money, sizes.rounding, len(held))


def _name(table: PositionTable, line: int) -> str:
    return next(filter(None, table.names[line]), "")[:60]


def _positions(table: PositionTable, sizes: Sizes, remarks: Remarks) -> dict[int, Shares]:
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
                    f"{place} ({_name(table, line)}): {shown} is not a number. Correct it, or "
                    "write 0."
                )
            if any(map(is_number, cells[table.figure_columns])):
                remarks.warn(f"{place} has no figure under {sizes.label}, and is left out.")
        elif shares or is_cash(names):
            held[line] = shares or {CASH: 1.0}
        elif figure:
            unknown.append(line)
    counted = sorted([*held, *(u for u in unknown if not _may_be_total(table, u))])
    unknown = [u for u in unknown if u in counted or not _is_sum(sizes, u, counted)]
    if unknown:
        first, *rest = (_name(table, line) for line in unknown)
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
    return held


def _may_be_total(table: PositionTable, line: int) -> bool:
    return not any(table.names[line]) or any(map(_MAYBE_TOTAL.fullmatch, table.names[line][:1]))


def _is_sum(sizes: Sizes, line: int, counted: list[int]) -> bool:
    """Whether a figure is the sum of all the lines, or of some just above or below it."""
    above = sizes.figures[[other for other in counted if other < line]]
    below = sizes.figures[[other for other in counted if other > line]]
    sums = np.r_[above[::-1].cumsum(), below.cumsum(), above.sum() + below.sum()]
    tolerance = sizes.rounding * len(counted) + 1e-9 * abs(sizes.figures[line])
    return bool((np.abs(sums - sizes.figures[line]) <= tolerance).any())


def _distinct(table: PositionTable, role: Role, lines: list[int]) -> list[str]:
    """The values of the first column with this role."""
    texts = table.texts(table.roles.index(role)) if role in table.roles else []
    return sorted({texts[line] for line in lines if texts} - {""})


def _check_repeats(table: PositionTable, sizes: Sizes, lines: list[int]) -> None:
    """Accounts and lots may repeat a security. Dates may not, nor may shares of each account."""
    source, names = table.sheet.source, [tuple(table.names[line]) for line in lines]
    accounts, dates = (_distinct(table, role, lines) for role in (Role.ACCOUNT, Role.DATE))
    if not sizes.in_money and accounts[1:]:
        own = re.search("acc(oun)?t", sizes.label, re.IGNORECASE)
        if own or sizes.figures[lines].sum() > 1.5:
            raise InputError(
                f"in {source}, {sizes.label} holds shares of each account "
                f"({listing(accounts, 4)}), whose sizes are not given. Add market values."
            )
    elif len(set(names)) < len(names) and (dates[1:] or not sizes.in_money):
        line = next(line for i, line in enumerate(lines) if names[i] in names[:i])
        fix = f"Keep the lines of one date, not {listing(dates, 3)}" if dates[1:] else "Keep one"
        raise InputError(
            f"{table.sheet.place(table.rows[line])}: {_name(table, line)!r} appears twice. {fix}."
        )


def _check_one_currency(table: PositionTable, sizes: Sizes, lines: list[int]) -> None:
    texts = table.texts(sizes.column)
    found = sorted({sign[0] for line in lines if (sign := CURRENCY.search(texts[line]))})
    if not found and not (CURRENCY.search(sizes.label) or "base" in sizes.label.lower()):
        found = _distinct(table, Role.CURRENCY, lines)
    if found[1:]:
        raise InputError(
            f"in {table.sheet.source}, {sizes.label} may mix currencies ({listing(found)}). Give "
            "the values in one, and name it in their heading, as in Market value (USD)."
        )


def _unlisted_cash(table: PositionTable, values: Sizes, weights: Sizes, lines: list[int]) -> float:
    """The wealth that the weights imply beyond the values, once the two are seen to agree."""
    both = [line for line in lines if np.isfinite(weights.figures[line])]
    money, shares = values.figures[both], weights.figures[both]
    if not 0 < shares.sum() < 1.5:  # Each account's shares add up to 1.
        _check_one_currency(table, values, lines)
        return 0.0
    wealth = money.sum() / shares.sum()
    if np.abs(money - wealth * shares).max() > wealth * (SLACK + weights.rounding):
        raise InputError(
            f"in {table.sheet.source}, {values.label} and {weights.label} give different weights. "
            "Keep one, or for holdings name it with --column."
        )
    missing = float(wealth - values.figures[lines].sum())
    return missing if min(1 - shares.sum(), missing / wealth) > weights.rounding * len(both) else 0
