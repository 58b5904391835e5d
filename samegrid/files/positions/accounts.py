"""One table's lines, added up by asset."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from samegrid.errors import InputError
from samegrid.files.numerals import CURRENCY, is_number, rough_value
from samegrid.files.positions.columns import Sizes
from samegrid.files.positions.headings import Role
from samegrid.files.positions.lines import position_lines
from samegrid.files.positions.securities import CASH, Shares
from samegrid.files.positions.tables import PositionTable
from samegrid.files.remarks import Remarks, listing

SLACK = 0.01
"""How far a statement's percentages may miss its values or 100%, by accruals and timing."""
_CODES = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY"}
_SIDE = re.compile(r"long.*short|l/s|side|direction|(position )?type|position", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class AccountTotals:
    """Money or weights by asset and ``CASH``. Each of the ``lines`` was rounded by ``rounding``."""

    amounts: Shares
    in_money: bool
    rounding: float
    lines: int
    currency: str | None
    dates: list[str]
    name: str  # of the account, if a column gives it


def add_up(table: PositionTable, columns: list[Sizes], remarks: Remarks) -> AccountTotals:
    sizes, source = columns[0], table.sheet.source
    held = position_lines(table, sizes, remarks)
    amounts: Shares = defaultdict(float)
    for line, shares in held.items():
        for asset, share in shares.items():
            amounts[asset] += share * sizes.figures[line]
    _check_repeats(table, sizes, list(held))
    _check_short_lines(table, sizes, [line for line in held if CASH not in held[line]])
    kind = "market values" if sizes.in_money else "weights"
    headed = table.roles[sizes.column] != Role.UNKNOWN
    if table.figure_columns[1:] or sizes.in_money or (table.headings[sizes.column] and not headed):
        why = "by its heading" if headed else "for want of another"
        remarks.note(f"In {source}, {sizes.label} is read as {kind}, {why}.")
    cash = [table.name(line) for line, shares in held.items() if CASH in shares]
    if cash := [name for name in dict.fromkeys(cash) if name.lower() != "cash"]:
        remarks.note(f"Counted as cash: {listing(cash)}.")
    if columns[1:] and (unlisted := _unlisted_cash(table, columns[0], columns[1], list(held))):
        remarks.note(f"By {columns[1].label}, {unlisted:,.2f} is not listed. It counts as cash.")
        amounts[CASH] += unlisted
    elif sizes.in_money and not columns[1:]:
        _check_one_currency(table, sizes, list(held))
    dates, names = (_distinct(table, role, list(held)) for role in (Role.DATE, Role.ACCOUNT))
    found = _currencies(table, sizes, list(held)) if sizes.in_money else []
    currency = _CODES.get(found[0], found[0].upper()) if len(found) == 1 else None
    return AccountTotals(
        dict(amounts), sizes.in_money, sizes.rounding, len(held), currency, dates, "".join(names)
    )


def check_addable(accounts: list[AccountTotals], source: str, remarks: Remarks) -> None:
    """Tables are added up as different accounts, in one currency."""
    if (currencies := sorted({one.currency for one in accounts if one.currency}))[1:]:
        raise InputError(
            f"the tables of {source} are in different currencies ({listing(currencies)}). Give the "
            "values in one, and name it in their heading, as in Market value (USD)."
        )
    for one, other in combinations(accounts, 2):
        if one.name != other.name:
            continue
        if one.dates and other.dates and one.dates != other.dates:
            dated = f"two tables of {source} are dated {one.dates[0]} and {other.dates[0]}"
            if one.name:
                raise InputError(f"{dated}, for the same account. Keep the later one.")
            remarks.warn(f"{dated}, and are added up. If they are of one account, keep the later.")
        elif one.amounts == other.amounts:
            remarks.warn(f"two tables of {source} hold the same, and both are counted.")


def _check_short_lines(table: PositionTable, sizes: Sizes, lines: list[int]) -> None:
    """Some brokers give a short position's value without its sign."""
    for column, (heading, role) in enumerate(zip(table.headings, table.roles, strict=True)):
        if role != Role.UNITS and not _SIDE.fullmatch(heading):
            continue
        texts = table.texts(column)
        for line in lines:
            negative = is_number(texts[line]) and rough_value(texts[line]) < 0
            if (negative or texts[line].lower() == "short") and sizes.figures[line] > 0:
                raise InputError(
                    f"{table.sheet.place(table.rows[line])}: {table.name(line)!r} is short by "
                    f"{heading!r}, but positive under {sizes.label}. Give that a minus sign."
                )


def _distinct(table: PositionTable, role: Role, lines: list[int]) -> list[str]:
    """The values of the first column with this role."""
    texts = table.texts(table.roles.index(role)) if role in table.roles else []
    return sorted({texts[line] for line in lines if texts} - {""})


def _check_repeats(table: PositionTable, sizes: Sizes, lines: list[int]) -> None:
    """Accounts and lots may repeat a security. Dates may not, nor may shares of each account."""
    source, names = table.sheet.source, [tuple(table.names[line]) for line in lines]
    accounts, dates = (_distinct(table, role, lines) for role in (Role.ACCOUNT, Role.DATE))
    for column in range(len(table.headings)):
        texts = table.texts(column)
        if {"summary", "lot"} <= {texts[line].lower() for line in lines}:
            raise InputError(
                f"{source} lists both lots and their summaries. Keep one kind of line."
            )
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
            f"{table.sheet.place(table.rows[line])}: {table.name(line)!r} appears twice. {fix}."
        )


def _currencies(table: PositionTable, sizes: Sizes, lines: list[int]) -> list[str]:
    """Those of the values: by their cells, else by their heading, else by a column."""
    texts = table.texts(sizes.column)
    found = sorted({sign[0] for line in lines if (sign := CURRENCY.search(texts[line]))})
    if not found[1:] and (headed := CURRENCY.search(sizes.label)):
        return [headed[0]]
    if found or "base" in sizes.label.lower():
        return found
    return _distinct(table, Role.CURRENCY, lines)


def _check_one_currency(table: PositionTable, sizes: Sizes, lines: list[int]) -> None:
    if (found := _currencies(table, sizes, lines))[1:]:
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
