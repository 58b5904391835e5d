"""From files, frames and a mapping of securities to the weights of the problem's assets."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from samegrid.errors import InputError
from samegrid.files.frames import frame_sheet
from samegrid.files.positions.accounts import SLACK, AccountTotals, add_up, check_addable
from samegrid.files.positions.columns import size_columns
from samegrid.files.positions.headings import Role, role_of
from samegrid.files.positions.securities import CASH, Securities
from samegrid.files.positions.tables import PositionTable, position_tables
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheet_files import read_sheets
from samegrid.files.sheets import Sheet, as_text, chosen_sheet

MAX_LINES = 20_000
_MOST_ROWS_ACROSS = 100


@dataclass(frozen=True)
class Positions:
    """A portfolio read from one or more tables.

    ``weights`` has the assets that the table names; the rest of ``wealth`` is cash. ``wealth`` is
    known only from market values. ``rounding`` is half a unit of a weight's last digit, and
    ``notes`` say how the table was read.
    """

    weights: dict[str, float]
    wealth: float | None
    rounding: float
    notes: list[str]
    warnings: list[str]


def read_positions(
    source: Any,
    assets: Sequence[str],
    purpose: str = "holdings",
    mapping: Any = None,
    column: str | None = None,
    sheet: str | None = None,
) -> Positions:
    """``source`` is a path or a DataFrame, or a list with one for each account.

    ``purpose`` is ``holdings``, ``mix`` or ``benchmark``. ``mapping`` is a table or a dictionary
    from securities to assets. ``column`` and ``sheet`` choose where several would serve.
    """
    remarks, securities = Remarks(), Securities(assets)
    if isinstance(mapping, Mapping | pd.Series):
        securities.add_mapping(dict(mapping))
    elif mapping is not None:
        securities.add_mapping(_sheets(mapping, "the mapping", remarks)[0])
    tables = []
    for each in source if isinstance(source, list | tuple) else [source]:
        sheets = _sheets(each, f"the {purpose}", remarks)
        if sheet not in (None, "all"):
            sheets = [chosen_sheet(sheets, str(sheet), "--sheet")]
        tables += _tables(sheets, securities, purpose, sheet == "all", remarks)
    accounts = [add_up(t, size_columns(t, purpose, column), remarks) for t in tables]
    name = listing(list(dict.fromkeys(table.sheet.source for table in tables)))
    check_addable(accounts, name, remarks)
    return _combined(accounts, name, purpose, remarks)


def _sheets(source: Any, name: str, remarks: Remarks) -> list[Sheet]:
    if isinstance(source, str | os.PathLike):
        sheets = read_sheets(Path(source), None, remarks)
    elif isinstance(source, pd.DataFrame | pd.Series):
        sheets = [frame_sheet(pd.DataFrame(source), name)]
    else:
        raise InputError(f"{name} must be a path or a DataFrame; got {type(source).__name__}.")
    for sheet in sheets:
        if (lines := len(sheet.cells)) > MAX_LINES:
            raise InputError(f"{sheet.source} has {lines:,} lines; the limit is {MAX_LINES:,}.")
    return sheets


def _tables(
    sheets: list[Sheet], securities: Securities, purpose: str, every_sheet: bool, remarks: Remarks
) -> list[PositionTable]:
    """The likeliest table, and those of other accounts, which repeat its header."""
    across = [sheet.transposed() for sheet in sheets if len(sheet.cells) <= _MOST_ROWS_ACROSS]
    found = [table for sheet in sheets + across for table in position_tables(sheet, securities)]
    if not found:
        raise InputError(f"{sheets[0].source} has no names with weights or values beside them.")
    best = max(found, key=lambda table: table.rank)
    found = [table for table in found if table.sheet.turned == best.sheet.turned]
    used = [table for table in found if table.sheet is best.sheet]
    used = [table for table in used if table.headings == best.headings]
    dated = {tuple(row) for row in best.sheet.cells if role_of(as_text(row[0])) == Role.DATE}
    if used[1:] and len(dated) > 1:
        remarks.warn(f"{best.sheet.source} has several dates. Its tables are added up as accounts.")
    rivals = [t for t in found if t.sheet is not best.sheet and t.rank[:2] == best.rank[:2]]
    if every_sheet:
        used += rivals
    elif rivals and purpose == "holdings" and best.rank[0]:
        names = listing(list(dict.fromkeys(table.sheet.name for table in (best, *rivals))))
        raise InputError(f"the sheets {names} each hold positions. Give --sheet one, or all.")
    if others := [t.sheet.place(t.rows[0]) for t in found if t.rank[0] and t not in used]:
        remarks.warn(f"another table names assets or cash, and is not used: {others[0]}.")
    return used


def _combined(
    accounts: list[AccountTotals], source: str, purpose: str, remarks: Remarks
) -> Positions:
    amounts = pd.DataFrame([account.amounts for account in accounts]).sum()
    total, rounding, wealth = float(amounts.sum()), accounts[0].rounding, None
    if all(account.in_money for account in accounts):
        if not total > 0:
            raise InputError(f"the market values in {source} add up to {total:g}: no wealth.")
        tables = f" in {len(accounts)} tables" * (len(accounts) > 1)
        cash = "" if CASH in amounts else ", with no line for cash"
        remarks.note(f"The market values{tables} add up to {total:,.2f}{cash}.")
        amounts, wealth, rounding = amounts / total, total, 1e-12
    elif accounts[1:] and (total > 1 + SLACK or any(account.in_money for account in accounts)):
        raise InputError(
            f"{source} has {len(accounts)} tables of positions, and weights do not show their "
            "sizes. Give each a column of market values, or keep one."
        )
    else:
        tolerance = rounding * sum(account.lines for account in accounts) + 1e-12
        tolerance = tolerance if purpose == "mix" else max(tolerance, SLACK)
        if CASH in amounts and abs(total - 1) > tolerance:
            raise InputError(
                f"{source}: cash is {amounts[CASH]:.6g}, but the weights leave over "
                f"{1 - total + amounts[CASH]:.6g}. Correct the weights, or remove it."
            )
        invested = total - amounts.get(CASH, 0.0)
        if purpose != "mix" and invested - 1 > 1e-9 and total - 1 < rounding * accounts[0].lines:
            remarks.warn(f"the weights add up to {total:.6g} by rounding, and are scaled to 1.")
            amounts = amounts / total
    weights = {str(asset): float(weight) for asset, weight in amounts.items() if asset != CASH}
    return Positions(weights, wealth, rounding, remarks.notes, remarks.warnings)
