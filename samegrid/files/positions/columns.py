"""The column that gives the size of each position, and its figures."""

import re
from dataclasses import dataclass

import numpy as np

from samegrid.errors import InputError
from samegrid.files.numerals import is_number, marks_shown, read_numbers, typed_decimals
from samegrid.files.positions.headings import Role, money_scale
from samegrid.files.positions.tables import PositionTable
from samegrid.files.remarks import listing
from samegrid.files.sheets import name_key

# Of several columns of weights, those that each kind of table means, best first.
_MEANT = {
    "holdings": (Role.WEIGHT,),
    "mix": (Role.TARGET, Role.WEIGHT, Role.BENCHMARK),
    "benchmark": (Role.BENCHMARK, Role.WEIGHT, Role.TARGET),
}
_MAYBE_UNITS = re.compile("amount|balance|total", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Sizes:
    """A figure for each line, NaN if it has none: money, or else a decimal share of wealth.

    ``rounding`` is half a unit of the last digit typed.
    """

    label: str
    column: int
    figures: np.ndarray
    in_money: bool
    rounding: float


def size_columns(table: PositionTable, purpose: str, heading: str | None) -> list[Sizes]:
    """The column to use; or the market values, then the weights to check them against."""
    columns = table.figure_columns
    by_role = {role: [c for c in columns if table.roles[c] == role] for role in Role}
    known = listing([f"{table.label(c)} holds {table.roles[c]}" for c in columns], 12)
    fix = "Name one with --column" if purpose == "holdings" else "Keep one"
    if heading is not None:
        named = [c for c in columns if table.headings[c] == heading]
        named = named or [c for c in columns if name_key(table.headings[c]) == name_key(heading)]
        if len(named) != 1:
            raise InputError(f"--column {heading}: in {table.sheet.source}, {known}. Name one.")
        return [_read(table, named[0])]
    weights = next((by_role[role] for role in _MEANT[purpose] if by_role[role]), [])
    values = by_role[Role.VALUE] if not weights or table.roles[weights[0]] == Role.WEIGHT else []
    values = list({tuple(table.texts(c)): c for c in values[::-1]}.values())[::-1]
    unknown = by_role[Role.UNKNOWN]
    unknown = [column for column in unknown if column > min(table.name_columns)] or unknown
    if by_role[Role.PRICE] and not (weights or by_role[Role.UNITS]):
        # Beside prices, an "amount" or a "holding" may well be a number of units.
        values = [c for c in values if not _MAYBE_UNITS.fullmatch(table.headings[c])]
        unknown = []
    if len(values) == 1:
        return [_read(table, column) for column in values + weights * (len(weights) == 1)]
    if len(rivals := weights or values or unknown) > 1:
        if table.sheet.turned:
            raise InputError(
                f"{table.sheet.source} has {len(rivals)} rows of weights. Keep today's alone."
            )
        raise InputError(
            f"{table.sheet.source} has several columns of figures that could be the {purpose}: "
            f"{listing([table.label(c) for c in rivals])}. {fix}. With decimal commas, separate "
            "the cells by semicolons."
        )
    if not (weights or values) and len(by_role[Role.UNITS]) == len(by_role[Role.PRICE]) == 1:
        units, price = (_read(table, by_role[role][0], True) for role in (Role.UNITS, Role.PRICE))
        label = f"{units.label} times {price.label}"
        return [Sizes(label, price.column, units.figures * price.figures, True, 0.005)]
    if not rivals:
        raise InputError(
            f"{table.sheet.source} has no column that is plainly market values or weights: "
            f"{known}. Add one{', or name it with --column' * (purpose == 'holdings')}."
        )
    return [_read(table, rivals[0])]


def _read(table: PositionTable, column: int, in_money: bool = False) -> Sizes:
    sheet, heading = table.sheet, table.headings[column]
    cells = sheet.cells[table.rows, column]
    cells = np.where(list(map(is_number, cells)), cells, "")
    in_money = in_money or table.roles[column] == Role.VALUE

    def settle_mark() -> str:
        shown = marks_shown(sheet.cells[np.ix_(table.rows, table.figure_columns)].ravel())
        if in_money:
            return shown.pop() if len(shown) == 1 else "," if sheet.separator == ";" else "."
        # No weight is in the thousands, so the mark in 1,125 is a decimal one.
        return "," if any("," in str(cell) for cell in cells) else "."

    numbers = read_numbers(cells, lambda line: sheet.place(table.rows[line]), settle_mark, "")
    figures, signs = numbers.values, numbers.percent_signs
    rounding = 0.5 / 10.0 ** (np.array(list(map(typed_decimals, cells))) + 2 * signs).max()
    bare = np.where(signs, 0, np.nan_to_num(figures))
    # A column of decimals that is merely headed "value" holds weights.
    small = np.abs(bare).sum() < 1.5
    if small and _MAYBE_UNITS.fullmatch(heading):
        raise InputError(
            f"in {sheet.source}, {heading!r} could hold weights, units or money. Head it Weight "
            "or Market value."
        )
    if in_money and not (small and heading.lower() == "value"):
        scale = money_scale(heading)
        return Sizes(table.label(column), column, figures * scale, True, rounding * scale)
    # A workbook's cells may be shown as percent, and hold decimals.
    said = re.search(r"%|percent|pct", heading, re.IGNORECASE) and np.abs(bare).max() > 1.5
    unnamed = table.roles[column] == Role.UNKNOWN
    totals = np.array([bare.sum(), bare.sum() - bare.max()])  # without and with a total line
    plain = (np.abs(totals - 100) < 1).any() if unnamed else bare.sum() > 50
    if said or (plain and not signs.any() and np.abs(bare).max() < 300):
        figures, rounding = np.where(signs, figures, figures / 100), rounding / 100
    elif len(wrong := np.flatnonzero(np.abs(bare) > (1 if signs.any() else 9.99))):
        figure = bare[wrong[0]]
        raise InputError(
            f"{sheet.place(table.rows[wrong[0]])}: {figure:g} under {table.label(column)} is no "
            f"weight, and looks like a percentage or money. Write {figure:g}% for a percentage, "
            "or head the column Market value, and fill any empty cell."
        )
    return Sizes(table.label(column), column, figures, False, min(rounding, 0.005))
