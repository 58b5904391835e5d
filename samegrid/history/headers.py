"""What each column is called, from a header of any number of rows.

Each row of the header is a level. A level of quotes (Open, Close, PX_LAST) says what a column
holds, and the other levels say whose it is.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace

from samegrid.errors import InputError
from samegrid.files.sheets import SPACES
from samegrid.history.date_columns import DATE_HEADER
from samegrid.history.layout import Block
from samegrid.history.quotes import best_closes, quote_of, ticker_and_quote

TICKER_HEADER = re.compile(
    r"(tickers?|symbols?|tic|ric|security|instrument|asset|fund|stock|name|code|series id):?", re.I
)
_ATTRIBUTE = re.compile(r"(currency|ccy|units?|frequency|multiplier|source|type|notes?):?", re.I)

Level = list[str]


@dataclass(frozen=True)
class Label:
    """What the header says of one column.

    A column may hold one ``field`` of an ``owner``, as in the Close of AAPL. ``stack`` is its part
    of each row of the header, and ``heading`` also has the merged cells that span it.
    """

    name: str
    owner: str = ""
    field: str = ""
    stack: tuple[str, ...] = ()
    heading: str = ""


@dataclass(frozen=True)
class Header:
    """A table's header.

    ``labels`` has one entry a column. ``closes`` maps tickers to columns.
    """

    labels: list[Label]
    closes: dict[str, int]


def read_header(block: Block, stem: str) -> Header:
    """Each column's label. A column with no ticker takes ``stem``, the file's name, as one."""
    filled = (block.sheet.cells[block.rows] != "").any(axis=0)
    used = [i for i, has in enumerate(filled) if has and i != block.date_column]
    if not block.headers:
        names = [f"column {block.sheet.first_column + i}" * (i in used) for i in range(len(filled))]
        return Header([Label(name, stem, name) for name in names], {})
    levels = {row: _level(block, row) for row in block.headers}
    corners = {row: block.texts(row)[block.date_column] for row in block.headers}
    rows = _naming_rows(block, corners)
    stacked = [levels[row] for row in rows]
    quoted = [row for row in rows if _is_quotes(levels[row])]
    owning = [row for row in rows if row not in quoted and _names_owners(corners[row], row, rows)]
    if quoted and owning:
        owning.sort(key=lambda row: _preference(corners[row], "ticker", "", "date"))
        fields = _spread(levels[quoted[-1]], stacked[-1])
        owners = _distinct([_spread(levels[row], fields) for row in owning], used, fields)
        owners = [owner or stem for owner in owners]
        labels = [Label(f"{o} {f}" * bool(f), o, f) for o, f in zip(owners, fields, strict=True)]
        header = Header(labels, best_closes(owners, fields))
    else:
        rows = sorted(rows, key=lambda row: _preference(corners[row], "date"))
        header = _one_level(_distinct([levels[row] for row in rows], used), stacked[-1], stem)
    spread = [_spread(level, stacked[-1]) for level in levels.values()]
    labels = [
        replace(
            label,
            stack=tuple(level[i] for level in stacked if level[i]),
            heading=" ".join(level[i] for level in spread if level[i]),
        )
        for i, label in enumerate(header.labels)
    ]
    return Header(labels, header.closes)


def _level(block: Block, row: int) -> Level:
    names = block.texts(row)
    widths = block.sheet.widths
    if block.sheet.separator == SPACES and widths:
        missing = widths[block.rows[0]] - widths[row]
        if missing == 1 and not DATE_HEADER.fullmatch(names[0]):
            names = ["", *names[:-1]]
        elif missing or len({widths[line] for line in block.rows}) > 1:
            raise InputError(
                f"{block.sheet.place(row)}: the columns are separated by spaces and do not line "
                "up with this header. Save the table as CSV."
            )
    names[block.date_column] = ""
    return ["" if re.fullmatch(r"Unnamed: \d+(_level_\d)?", name) else name for name in names]


def _naming_rows(block: Block, corners: dict[int, str]) -> list[int]:
    """The header rows below the last blank line, and any row that is labelled as tickers."""
    rows = [row for row in block.headers if not _ATTRIBUTE.fullmatch(corners[row])] or block.headers
    top = rows[-1]
    while top and (block.sheet.cells[top - 1] != "").any():
        top -= 1
    if _is_quotes(_level(block, rows[-1])) and not any(top <= row < rows[-1] for row in rows):
        # Bare quotes need an owner, which may stand further up.
        top = min([top, *[row for row in rows[:-1] if not corners[row]][-1:]])
    return [row for row in rows if row >= top or TICKER_HEADER.fullmatch(corners[row])]


def _is_quotes(level: Level) -> bool:
    return 2 * sum(quote_of(name) is not None for name in level) > sum(map(bool, level))


def _names_owners(corner: str, row: int, rows: list[int]) -> bool:
    """Rows such as ``Period, Monthly`` describe the export, and name nothing."""
    if DATE_HEADER.fullmatch(corner):
        return row == rows[-1]
    return corner.lower() in ("", "price", "attributes") or bool(TICKER_HEADER.fullmatch(corner))


def _preference(corner: str, *best_first: str) -> int:
    """A sort key for header rows; the best row to take names from sorts last."""
    kind = "date" if DATE_HEADER.fullmatch(corner) else "ticker" * bool(TICKER_HEADER.match(corner))
    return len(best_first) - best_first.index(kind) if kind in best_first else 0


def _spread(level: Level, below: Level) -> Level:
    """A merged cell holds its text only at its left end."""
    spread = list(level)
    for index in range(1, len(level)):
        if below[index] and not spread[index]:
            spread[index] = spread[index - 1]
    return spread


def _distinct(levels: list[Level], used: list[int], fields: Level | None = None) -> Level:
    """Names that tell the columns apart: one level if that is enough, else the stacked words."""

    def clashes(names: Level) -> set[int]:
        keys = {i: (names[i], fields[i] if fields else "") for i in used}
        counts = Counter(keys.values())
        return {i for i in used if counts[keys[i]] > 1 or not names[i]}

    names = levels[-1]
    used = [i for i in used if any(level[i] for level in levels)]
    if alone := [level for level in levels if not clashes(level)]:
        return alone[-1]
    varying = [level for level in levels if len({level[i] for i in used}) > 1] or [names]
    for stack in (varying, [_spread(level, levels[-1]) for level in varying]):
        unclear = clashes(levels[-1])
        joined = [" ".join(filter(None, words)) for words in zip(*stack, strict=True)]
        names = [joined[i] if i in unclear else name for i, name in enumerate(levels[-1])]
        if not clashes(names) and all(names[i] != levels[-1][i] for i in unclear):
            break
    return names


def _one_level(names: Level, lowest: Level, stem: str) -> Header:
    """Names that may still hold quotes: bare, as in ``Close``, or as in ``AAPL.Close``."""
    pairs = [(stem, n) if quote_of(n) is not None else ticker_and_quote(n) for n in names]
    owners, fields = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    closes, counts, named = best_closes(owners, fields), Counter(owners), sum(map(bool, names))
    # LOW and NAV are tickers too, so a few such names among others are not one asset's quotes.
    whole = sum(counts[owner] for owner in closes) == named
    several = any(counts[owner] >= 3 for owner in closes)
    repeated = len({name for name in names if quote_of(name) is not None}) < counts[stem]
    if repeated or not (several or (whole and (len(closes) < named or set(closes) == {stem}))):
        labels = [
            Label(name, name.removesuffix(f" {field}") if name != field else stem, field)
            for name, field in zip(names, lowest, strict=True)
        ]
        return Header(labels, {})
    if several:  # Beside a ticker's full quotes, "Previous Close" is no second ticker.
        closes = {owner: index for owner, index in closes.items() if counts[owner] > 1}
    labels = [Label(n, o or stem, f or n) for n, o, f in zip(names, owners, fields, strict=True)]
    return Header(labels, closes)
